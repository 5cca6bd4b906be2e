"""Numbers and names as people type them. Light to import, for the command line."""

import difflib
import math
import re
import unicodedata
from collections.abc import Collection, Iterable
from decimal import Decimal

from rtegrad._errors import InputError

MINUS_SIGNS = dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"), "-")
OTHER_NAMES = {
    "mus": "sigma",
    "musp": "reduced_sigma",
    "mua": "absorption",
    "g": "anisotropy",
    "n": "index",
}
_MOST_DIGITS = 1000
# What other transport codes call things. These are suggested, never accepted.
_OUR_WORDS = {
    **dict.fromkeys(("mu_s", "mus", "scattering", "sigma_s"), "sigma"),
    **dict.fromkeys(("mu_sp", "mu_s'", "mus'", "mus_p", "mu_s_prime"), "reduced_sigma"),
    **dict.fromkeys(("mu_a", "mua", "a", "sigma_a"), "absorption"),
    **dict.fromkeys(("photons", "nphoton", "samples", "n"), "particles"),
    **dict.fromkeys(("open", "absorbing"), "vacuum"),
    **{
        "g": "anisotropy",
        "c": "speed",
        "dt": "step",
        "source": "initial",
        "refractive_index": "index",
    },
}


def shown(value: object) -> str:
    """A value as a message quotes it: short, on one line, with no control characters."""
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else f"a list of {len(value)}"
    if isinstance(value, str):
        return repr(value if len(value) <= 60 else value[:57] + "...")
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    return "an empty value" if value is None else f"a value of type {type(value).__name__}"


def folded(name: str) -> str:
    """A key or a keyword in its one spelling: `Phase-Space` is `phase_space`."""
    plain = unicodedata.normalize("NFKC", name).translate(MINUS_SIGNS)
    return re.sub(r"[\s_-]+", "_", plain.strip().lower())


def nearest(word: str, options: Iterable[str]) -> str | None:
    known = list(options)
    if _OUR_WORDS.get(word) in known:
        return _OUR_WORDS[word]
    matches = difflib.get_close_matches(word[:100], known, n=1)
    return matches[0] if matches else None


def suggestion(word: str, options: Collection[str]) -> str:
    """The remedy for a word that is none of the options."""
    match = nearest(word, options)
    return (f"Did you mean '{match}'? " if match else "") + f"Choose from: {', '.join(options)}."


def keyword(value: object, options: Collection[str]) -> str:
    """The option that `value` spells, whatever its letter case and hyphens."""
    word = folded(value) if isinstance(value, str) else ""
    for option in options:
        if word.replace("_", "") == option.replace("_", ""):
            return option
    raise InputError(f"{shown(value)} is not known. {suggestion(word, options)}")


def in_bytes(count: int) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:,.1f} GB"


def read_number(text: str) -> float | None:
    """The number that `text` spells, which may be infinite or NaN, or None."""
    text = text.translate(MINUS_SIGNS).strip()
    try:
        return float(re.sub(r"(?i)^([+-]?)\.(inf|nan)$", r"\1\2", text))
    except ValueError:
        return None


def not_a_number(value: object) -> InputError:
    remedy = "Write one such as 0.01, 1e6 or 1_000_000."
    if isinstance(value, str) and re.search(r"\d,\d", value):
        remedy = "Use a decimal point, and no commas between thousands."
    return InputError(f"{shown(value)} is not a number. {remedy}")


def parse_number(text: str) -> float:
    """A finite number, such as `0.01`, `1E-2` or `1_000`."""
    number = read_number(text)
    if number is None:
        raise not_a_number(text)
    if not math.isfinite(number):
        raise InputError(f"{shown(text)} is not finite. Give a finite number.")
    return number


def parse_integer(text: str) -> int:
    """A whole number, read exactly however many digits it has."""
    if read_number(text) is None:
        raise not_a_number(text)
    try:
        exact = Decimal(text.translate(MINUS_SIGNS).strip())
    except ArithmeticError:
        exact = Decimal("NaN")
    if not exact.is_finite() or exact.adjusted() > _MOST_DIGITS:
        raise InputError(f"{shown(text)} is not finite. Give a whole number.")
    if exact != exact.to_integral_value():
        raise InputError(f"{shown(text)} is not a whole number. Round it.")
    return int(exact)
