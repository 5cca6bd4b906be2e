"""Joins a recording's gates, which it gives by their delays and widths, into one row of edges."""

from typing import NamedTuple

import numpy as np

from rtegrad._errors import SettingError
from rtegrad._files.snirf import Snirf
from rtegrad._input import limits
from rtegrad._model.arrays import Array

# Of a gate's width. Rounding makes gaps and overlaps alike, and a true gap is always a gap.
_NO_GAP, _ROUNDING = 0.01, 0.1


class RecordedGates(NamedTuple):
    edges: Array  # of the gates and of any gaps between them
    columns: dict[int, int]  # the place among those of each gate of the file
    slack: float  # by which rounding may have moved the last edge


def recorded_gates(file: Snirf, used: set[int], factor: float) -> RecordedGates:
    """`used` are the gates that have readings, and `factor` converts the file's times."""
    delays, widths = file.delays, file.widths
    is_sound = (widths > 0).all() and np.isfinite([*delays, *widths]).all()
    if not len(delays) or len(widths) not in (1, len(delays)) or not is_sound:
        message = "the file lacks the delays or the widths of its gates. Export it with them."
        raise SettingError("recording", message)
    if max(used) >= len(delays):
        message = f"a reading is of gate {max(used) + 1}, but the file lists {len(delays)}."
        raise SettingError("recording", f"{message} Export it again.")
    opens, closes = delays * factor, (delays + widths) * factor
    # Another wavelength may have gates of its own, which overlap these.
    for numbers in (np.arange(len(delays)), np.array(sorted(used))):
        if (gates := _joined(numbers, opens[numbers], closes[numbers])) is not None:
            break
    else:
        message = "the file's gates overlap. Export gates that follow each other."
        raise SettingError("recording", message)
    if len(gates.edges) - 1 > limits.GATES:
        message = (
            f"it has {len(gates.edges) - 1:,} gates and gaps, over the limit of {limits.GATES:,}."
        )
        raise SettingError("recording", f"{message} Export fewer, wider ones.")
    return gates


def _joined(numbers: Array, opens: Array, closes: Array) -> RecordedGates | None:
    """None if they overlap. A gate that is listed twice is one gate."""
    order = np.argsort(opens, kind="stable")
    numbers, opens, closes = numbers[order], opens[order], closes[order]
    apart = np.maximum(np.diff(opens), np.abs(np.diff(closes)))
    is_new = np.append(True, apart > _NO_GAP * (closes - opens)[1:])
    opens, closes = opens[is_new], closes[is_new]
    widths = closes - opens
    gaps = (opens[1:] - closes[:-1]) / np.minimum(widths[1:], widths[:-1])
    if (gaps < -_ROUNDING).any() or (gaps.size and gaps.max() < -_NO_GAP and np.ptp(gaps) < 1e-6):
        return None
    small = gaps[gaps <= _ROUNDING]
    is_rounded = small.size > 0 and small.min() <= _NO_GAP
    is_gap = np.append(gaps > (_ROUNDING if is_rounded else _NO_GAP), False)
    ends = np.where(is_gap, closes, np.minimum(closes, np.append(opens[1:], np.inf)))
    edges = np.sort(np.concatenate([opens[:1], ends, opens[1:][is_gap[:-1]]]))
    places = np.arange(len(opens)) + np.cumsum(is_gap) - is_gap
    columns = dict(zip(numbers.tolist(), places[np.cumsum(is_new) - 1].tolist(), strict=True))
    rounding = np.abs(gaps[~is_gap[:-1]]).max(initial=0)
    return RecordedGates(edges, columns, float(max(_NO_GAP, 2 * rounding) * widths[-1]))
