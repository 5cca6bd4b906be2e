"""The units that files name, as people spell them."""

import math
import unicodedata
from typing import NamedTuple

from rtegrad._input.units import METRES, SECONDS


class Unit(NamedTuple):
    kind: str
    size: float  # in seconds, metres, hertz or radians, or their inverses


_PREFIXES = {"": "", "c": "centi", "m": "milli", "u": "micro", "n": "nano", "p": "pico"}
_PREFIXES |= {"f": "femto"}
_NONE = ("", "1", "au", "a.u", "arb", "arb.u", "arb.unit", "arb.units", "none", "n/a")


def _spelled_out(symbol: str, *words: str) -> list[str]:
    prefixes = (symbol[:-1], _PREFIXES[symbol[:-1]])
    return [symbol, *(prefix + word for prefix in prefixes for word in words)]


_UNITS = {
    **{
        name: Unit("time", size)
        for symbol, size in SECONDS.items()
        for name in _spelled_out(symbol, "sec", "secs", "second", "seconds")
    },
    **dict.fromkeys(("min", "minute", "minutes"), Unit("time", 60.0)),
    **{
        name: Unit("length", size)
        for symbol, size in METRES.items()
        for name in _spelled_out(symbol, "meter", "meters", "metre", "metres")
    },
    **dict.fromkeys(("micron", "microns"), Unit("length", METRES["um"])),
    **{
        form.format(symbol): Unit("inverse length", 1 / size)
        for symbol, size in METRES.items()
        for form in ("1/{}", "/{}", "{}-1", "{}^-1", "{}^{{-1}}", "per{}")
    },
    **{f"{prefix}hz": Unit("frequency", 1e3**n) for n, prefix in enumerate(("", "k", "m", "g"))},
    **dict.fromkeys(("rad", "rads", "radian", "radians"), Unit("angle", 1.0)),
    "mrad": Unit("angle", 1e-3),
    **dict.fromkeys(
        ("deg", "degs", "degree", "degrees", "\N{DEGREE SIGN}"), Unit("angle", math.pi / 180)
    ),
    **dict.fromkeys(("%", "percent"), Unit("share", 0.01)),
    **dict.fromkeys(("db", "dbm", "dbv", "dbfs", "decibel", "decibels"), Unit("decibel", 1.0)),
}
_LOOKALIKES = {
    ord("\N{GREEK SMALL LETTER MU}"): "u",
    ord("\N{MINUS SIGN}"): "-",
    ord(" "): None,
}


def unit_named(text: str) -> Unit | None:
    """The unit that the text spells, in any letter case, or None if it is not known."""
    return _UNITS.get(_plain(text))


def means_no_unit(text: str) -> bool:
    return _plain(text).strip("-") in _NONE


def _plain(text: str) -> str:
    # Keyboards offer the ordinal sign for a degree, and normalizing would make it a letter.
    text = text.replace("\N{MASCULINE ORDINAL INDICATOR}", "\N{DEGREE SIGN}")
    return unicodedata.normalize("NFKC", text).lower().translate(_LOOKALIKES).rstrip(".")
