"""Values like JSON's, as a variable of a MATLAB file.

SciPy writes text as UTF-8 with a count of its letters, which Octave takes for a count of bytes,
and so cuts the text short. It has no option for the UTF-16 that MATLAB itself writes.
"""

import re
import struct
import sys
from typing import Any

import numpy as np

_LONGEST_NAME = 63
_EXACT = 2**53  # whole numbers up to here fit a double
# The format's numbers for the types of elements, and for the classes of arrays.
_INT8, _UINT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF16 = 1, 2, 5, 6, 9, 14, 17
_CELL, _STRUCT, _CHAR, _REAL, _LOGICAL = 1, 2, 4, 6, 0x209


class Records(list[dict[str, Any]]):
    """Rows that become a struct array, where a plain list becomes a cell array."""


def variable(name: str, value: Any) -> bytes:
    """The bytes of a variable, in this machine's byte order, as SciPy's header declares."""
    if isinstance(value, dict):
        value = Records([value])
    if isinstance(value, Records):
        keys = list(dict.fromkeys(key for row in value for key in row))
        names = b"".join(_identifier(key).ljust(_LONGEST_NAME + 1, b"\0") for key in keys)
        # Readers expect this length in the short form of an element.
        data = struct.pack("=Ii", 4 << 16 | _INT32, _LONGEST_NAME + 1) + _element(_INT8, names)
        data += b"".join(variable("", row.get(key)) for row in value for key in keys)
        return _array(name, _STRUCT, (len(value), 1), data)
    if isinstance(value, list):
        return _array(name, _CELL, (len(value), 1), b"".join(variable("", one) for one in value))
    if isinstance(value, bool):
        return _array(name, _LOGICAL, (1, 1), _element(_UINT8, bytes([value])))
    if isinstance(value, str) or (isinstance(value, int) and abs(value) > _EXACT):
        # MATLAB counts its characters in 16 bits.
        text = re.sub("[\ud800-\udfff\U00010000-\U0010ffff]", "\ufffd", str(value))
        data = _element(_UTF16, text.encode(f"utf-16-{sys.byteorder[0]}e"))
        return _array(name, _CHAR, (int(bool(text)), len(text)), data)
    numbers = np.array(np.nan if value is None else value, float)
    shape = numbers.shape + (1,) * (2 - numbers.ndim)
    return _array(name, _REAL, shape, _element(_DOUBLE, numbers.tobytes("F")))


def _array(name: str, kind: int, shape: tuple[int, ...], data: bytes) -> bytes:
    flags = _element(_UINT32, struct.pack("=II", kind, 0))
    sides = _element(_INT32, np.array(shape, np.int32).tobytes())
    return _element(_MATRIX, flags + sides + _element(_INT8, name.encode()) + data)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def _identifier(name: str) -> bytes:
    plain = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return (plain if plain[:1].isalpha() else f"x{plain}")[:_LONGEST_NAME].encode()
