"""The names of quantities, with their units where a result has any."""

from rtegrad._input.units import SECONDS
from rtegrad._results.result import Result

SYMBOLS = {"sigma": r"\sigma", "absorption": "a"}
PHASE = "phase delay (rad)"


def title(result: Result, what: str) -> str:
    return f"{result.name}: {what}" + (" (partial)" if result.partial else "")


def unit(result: Result, kind: str) -> str:
    """The unit of `length` or of `time`, or nothing."""
    return str(result.summary.get("units", {}).get(kind) or "").replace("u", "\N{MICRO SIGN}")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def per_length(result: Result, power: int) -> str:
    length = unit(result, "length")
    return f"{length}$^{{-{power}}}$" if length and power else ""


def quantity(result: Result, name: str) -> str:
    """The label of a field of the result, by its array's name."""
    dimension = len(result.bounds)
    words, power = {
        "sigma": (r"scattering $\sigma$", 1),
        "absorption": ("absorption $a$", 1),
        "index": ("refractive index $n$", 0),
        "anisotropy": ("anisotropy $g$", 0),
        "density": (r"density $\rho$", dimension),
        "fluence": ("fluence", dimension - 1),
        "absorbed": ("absorbed energy", dimension),
    }[name]
    return with_unit(words, per_length(result, power))


def gradient_label(coefficient: str, result: Result | None = None) -> str:
    per_area = "" if result is None else per_length(result, len(result.bounds) - 1)
    name = rf"$\delta J / \delta {SYMBOLS[coefficient]}$"
    return with_unit(name, per_area and f"$[J]$ {per_area}")


def frequency(result: Result, number: int) -> str:
    value, time = float(result.frequencies[number]), result.summary.get("units", {}).get("time")
    if value == 0:
        return "steady"
    if not time:
        return f"frequency {value:g}"
    hertz = value / SECONDS[time]
    prefixes = (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3))
    prefix, size = next((one for one in prefixes if hertz >= 0.99999 * one[1]), ("", 1))
    return f"{hertz / size:.5g} {prefix}Hz"


def joined(*phrases: str) -> str:
    return ", ".join(filter(None, phrases))
