"""What a column's title or a row's label says: its quantity, its unit, and any place it names."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import NamedTuple

from rtegrad._files.unit_names import means_no_unit, unit_named
from rtegrad._input.spelling import folded

BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}|<[^<>]*>")

# The quantities that say where a value belongs, and their names.
PLACES = {
    "source": "source sources src emitter emitters transmitter tx s",
    "detector": "detector detectors det receiver receivers rx d",
    "gate": "gate gates bin bins timebin timegate",
    "time": "time times tof timeofflight delay timedelay arrivaltime gatetime t",
    "start": "start timestart starttime tstart gatestart binstart",
    "centre": "timecentre timecenter tcentre tcenter gatecentre gatecenter bincentre bincenter",
    "end": "end timeend endtime tend gateend binend",
    "frequency": "frequency frequencies freq modulationfrequency",
    "distance": "distance distances dist separation sep spacing rho sds sdd sddistance "
    "sdseparation sourcedetectordistance sourcedetectorseparation \N{GREEK SMALL LETTER RHO} r",
    "wavelength": "wavelength wavelengths lambda wl \N{GREEK SMALL LETTER LAMDA}",
    "x": "x",
    "y": "y",
    "z": "z",
    "ix": "ix i",
    "iy": "iy j",
    "iz": "iz k",
}
_OTHERS = {
    "value": "value values",
    "signal": "counts count photons intensity signal reading readings reflectance transmittance",
    "amplitude": "amplitude amp magnitude modulus",
    "phase": "phase phi phaseshift phaselag phasedelay phaseangle \N{GREEK SMALL LETTER PHI}",
    "real": "real re realpart",
    "imaginary": "imaginary imag im imaginarypart imagpart",
    "error": "stderr error errors err std stdev stddev sem uncertainty",
    "row": "index id row unnamed",
}
# These are as often the names of values.
_AMBIGUOUS = {*"sdtrijk", "rho", "\N{GREEK SMALL LETTER RHO}", "delay"}
_QUANTITIES = {name: own for own, names in (PLACES | _OTHERS).items() for name in names.split()}
# These may follow a name and change nothing, as in `source_index`.
FILLERS = ("index", "idx", "id", "number", "num", "no", "nr", "name", "label", "#")
_BY_UNIT = {"time": "time", "length": "distance", "frequency": "frequency"}
_NUMBERED = {
    name: own for own in ("source", "detector", "gate", "frequency") for name in PLACES[own].split()
} | {axis: f"i{axis}" for axis in "xyz"}
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"
_NUMBERED_LABEL = re.compile(r"(?<![a-z])([a-z]+)[\s_#.=-]*(\d{1,9})(?![\d]|[.,]\d)")
_MEASURED_LABEL = re.compile(
    rf"(?:^|(?<![\d.^/])(?=[\d.]))({_NUMBER})[\s_]*[(\[]?([^\W\d_]+)[)\]]?"
)
_LOGARITHM = re.compile(
    r"(?<![a-z])(log|ln|lg|od|absorbance|attenuation|optical.density"
    r"|decibels?|db(?:[mu\N{GREEK SMALL LETTER MU}]?[vw]?|c|fs))(?![a-z])"
)
_LONGEST = 200  # characters of a title that are looked at


class Label(NamedTuple):
    """A place that a title names, as `det 2` and `10 mm` do."""

    quantity: str
    number: float
    unit: str = ""


@dataclass(frozen=True)
class Title:
    text: str = ""  # as it was written
    quantity: str = ""  # a key of PLACES or _OTHERS, or empty if the name is not known
    unit: str = ""
    is_firm: bool = True  # False if only an ambiguous name or the unit tells the quantity
    labels: tuple[Label, ...] = ()
    ordinal: float | None = None  # a number that is not known to be of any quantity, as in `ch2`
    is_number: bool = False  # the ordinal is all of it
    across: "Title | None" = None  # what the other titles are, in a corner such as `x\y`
    is_logarithm: bool = False

    @property
    def names_place(self) -> bool:
        return self.quantity in PLACES or bool(self.labels)

    @property
    def optode(self) -> str:
        """Which kind of optode it names, if it is a name such as `source A`."""
        first = _QUANTITIES.get(re.split(r"[\W_]", self.text.lower())[0], "")
        return first if first in ("source", "detector") and not self.quantity else ""

    def with_unit(self, unit: str) -> "Title":
        """The title with this unit, which may tell the quantity where the name does not."""
        known = unit_named(unit)
        implied = _BY_UNIT.get(known.kind, "") if known else ""
        if (self.quantity, implied) in (("gate", "time"), ("detector", "distance")):
            return replace(self, unit=unit, quantity=implied)
        if implied and not self.labels and (not self.quantity or self.quantity == "source"):
            return replace(self, unit=unit, quantity=implied, is_firm=False)
        return replace(self, unit=unit)


def read_title(text: str) -> Title:
    """What the text says. A title that is not understood has only its text."""
    plain = text[:_LONGEST].replace("\N{MASCULINE ORDINAL INDICATOR}", "\N{DEGREE SIGN}")
    plain = unicodedata.normalize("NFKC", plain).strip()
    if re.fullmatch(_NUMBER, plain.lower()):
        return Title(text, ordinal=float(plain.replace(",", ".")), is_number=True)
    if len(parts := re.split(r"[\\/|]", plain)) == 2:
        down, across = map(read_title, parts)
        if {down.quantity, across.quantity} <= PLACES.keys() and not unit_named(parts[1]):
            return replace(down, text=text, is_firm=True, across=across)
    labels, rest = _labels(plain.lower())
    name, unit = _name_and_unit(rest)
    words = re.findall(r"[^\W\d_]+|#", name)
    quantity, is_firm = _quantity(words)
    numbers = re.findall(r"\d{1,9}", name)
    if quantity in PLACES and (labels or numbers):  # such a title is of values, as `t1` is
        quantity = ""
    if not unit and plain in ("R", "T"):  # reflectance and transmittance
        quantity = ""
    title = Title(
        text,
        quantity,
        is_firm=is_firm,
        labels=labels,
        ordinal=float(numbers[-1]) if numbers else None,
        is_logarithm=bool(_LOGARITHM.search(rest)),
    )
    return title if means_no_unit(unit) else title.with_unit(unit)


def spellings(text: str) -> tuple[str, str, str]:
    """The ways in which a key may match a title, from the strictest."""
    return text, folded(text), folded(BRACKETS.sub("", text))


def _labels(text: str) -> tuple[tuple[Label, ...], str]:
    """The places that the text names, and what is left of it."""
    labels = []

    def measured(match: re.Match[str]) -> str:
        unit = unit_named(match[2])
        # In `s1_s2` and `d1s2`, the letter starts the next label.
        if not unit or unit.kind not in _BY_UNIT or text[match.end() :][:1].isdigit():
            return match[0]
        quantity = "wavelength" if match[2] == "nm" else _BY_UNIT[unit.kind]
        labels.append(Label(quantity, float(match[1].replace(",", ".")), match[2]))
        return " "

    def numbered(match: re.Match[str]) -> str:
        if match[1] not in _NUMBERED:
            return match[0]
        labels.append(Label(_NUMBERED[match[1]], float(match[2])))
        return " "

    rest = _NUMBERED_LABEL.sub(numbered, _MEASURED_LABEL.sub(measured, text))
    return tuple(labels), rest


def _name_and_unit(text: str) -> tuple[str, str]:
    """The unit may be in brackets, or end the name as in `time_ps`, `t / ns` and `PhaseDeg`."""
    bracketed = [found[1:-1].strip() for found in BRACKETS.findall(text)]
    name = BRACKETS.sub(" ", text).strip()
    remarked = [re.sub(r"[\s,;]+[a-z\s]+$", "", unit) for unit in bracketed]  # as in `ps, shifted`
    if known := [unit for unit in bracketed + remarked if unit_named(unit)]:
        return name, known[0]
    for cut in range(len(name)):
        stem, unit = name[:cut], name[cut:]
        if not unit_named(unit) or unit[0] == " ":
            continue
        bare = re.sub(r"(?:[\s_]in)?[\s_/,]*$", "", stem)
        is_known = _quantity(re.findall(r"[^\W\d_]+", bare))[0] != ""
        is_apart = (bare != stem or not stem or not unit[0].isalpha()) and unit[0] != "/"
        # A last `s` or `m` is often a plural or a subscript.
        if (is_apart and (is_known or unit not in ("s", "m"))) or (
            is_known and len(bare) > 3 and len(unit) > 1
        ):
            return bare, unit
    return name, bracketed[0] if bracketed else ""


def _quantity(words: list[str]) -> tuple[str, bool]:
    """The quantity that the words name, and whether they leave no doubt of it."""
    name = "".join(words)
    stem = re.sub(rf"(?<=.)(?:{'|'.join(FILLERS)})$", "", name)
    if stem != name and stem in ("x", "y", "z"):
        return f"i{stem}", True
    for spelling in (name, stem):
        if spelling in _QUANTITIES:
            return _QUANTITIES[spelling], spelling not in _AMBIGUOUS
    if words and _QUANTITIES.get(words[-1]) == "error":
        return "error", True
    if words and words[0] in ("x", "y", "z"):  # as in `x_centre`
        return words[0], False
    return "", True
