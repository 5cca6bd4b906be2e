"""Places values by their coordinates, and finds whether each index counts from 0 or from 1."""

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.remarks import Remarks
from rtegrad._files.tables.coordinates import Coordinate, Places, agrees, measured_places
from rtegrad._files.tables.frame import Axis, Frame
from rtegrad._model.arrays import Array

_OPTODES = ("source", "detector")


def locate(coordinates: list[Coordinate], frame: Frame, remarks: Remarks) -> Places:
    """An index places its axis. Another column of that axis is then only checked against it."""
    numbered: dict[Axis, Coordinate] = {}
    measured: list[tuple[Axis, Coordinate]] = []
    for coordinate in coordinates:
        axis = frame.axis_of(coordinate.quantity)
        assert axis is not None
        if not _is_index(coordinate, axis):
            measured.append((axis, coordinate))
        elif numbered.setdefault(axis, coordinate) is not coordinate:
            raise InputError(f"the header gives the {axis.name} twice. Keep one of the two.")
    numbers = {axis: _numbers(own, axis, frame, remarks) for axis, own in numbered.items()}
    firsts = {axis: _possible_firsts(own, axis) for axis, own in numbers.items()}
    places = {
        axis.name: numbers[axis] - _likely_first(axis, firsts, numbered[axis].is_label)
        for axis in numbers
    }
    for axis, coordinate in measured:
        if axis.name not in places:
            places |= measured_places(coordinate, frame, places, remarks)
            continue
        if len(firsts.get(axis, ())) > 1:  # the coordinate may show where the index starts
            tried = {first: places | {axis.name: numbers[axis] - first} for first in firsts[axis]}
            fitting = [first for first in tried if agrees(coordinate, frame, tried[first]).all()]
            if len(fitting) == 1:
                firsts[axis], places = fitting, tried[fitting[0]]
        if not (fits := agrees(coordinate, frame, places)).all():
            remarks.warnings.append(
                f"{coordinate.first(~fits)} does not fit the {axis.name} that places its row. "
                "Check the scenario against the table."
            )
    for axis in (axis for axis in firsts if len(firsts[axis]) > 1):
        assumed = int((numbers[axis] - places[axis.name]).flat[0])
        remarks.warnings.append(
            f"the table does not show whether its {axis.name} counts from 0 or 1; {assumed} is "
            f"assumed. Add the first or the last {axis.name}, with an empty value."
        )
    return places


def _is_index(coordinate: Coordinate, axis: Axis) -> bool:
    if coordinate.quantity == "frequency":  # it may be a place in the list, or the frequency
        return not coordinate.has_unit and bool(_fit(coordinate.numbers, axis).all())
    return coordinate.quantity in (axis.quantities[0], "gate")


def _fit(numbers: Array, axis: Axis) -> Array:
    """Which of the numbers can be indices of the axis, if all count from the same first."""
    first = int(numbers.min() >= 1)
    return (numbers % 1 == 0) & (numbers >= first) & (numbers < axis.length + first)


def _numbers(coordinate: Coordinate, axis: Axis, frame: Frame, remarks: Remarks) -> Array:
    numbers = coordinate.numbers
    if (fits := _fit(numbers, axis)).all():
        return numbers.astype(np.int32)
    distinct, ranks = np.unique(numbers, return_inverse=True)
    if coordinate.is_label and len(distinct) == axis.length:  # such as D3, D5 and D8
        turns = np.argsort(np.argsort(np.unique(ranks, return_index=True)[1]))
        if (np.diff(turns) < 0).any():
            remarks.warnings.append(in_turn(axis))
        return turns[ranks].reshape(numbers.shape)
    if axis.name == "source" and frame.layout.sources is None:  # an experiment's own objective
        if len(distinct) > 1:
            raise InputError("it holds several sources. Give it to the top-level objective.")
        return np.zeros(numbers.shape, np.int32)
    raise InputError(
        f"{coordinate.first(~fits)} is not an index. The scenario has {axis.length}; number them "
        "from 0 or from 1."
    )


def in_turn(axis: Axis) -> str:
    return (
        f"its labels do not say which {axis.name} each is, so they are taken in their order. "
        f"Number the {axis.length} of them from 0 or from 1."
    )


def _possible_firsts(numbers: Array, axis: Axis) -> list[int]:
    return [
        first for first in (0, 1) if first <= numbers.min() <= numbers.max() < axis.length + first
    ]


def _likely_first(axis: Axis, firsts: dict[Axis, list[int]], is_label: bool) -> int:
    """Sources and detectors are often numbered alike, but gates are often numbered otherwise."""
    if is_label:  # names such as D1 usually start there
        return firsts[axis][-1]
    if len(firsts[axis]) == 1 or axis.name not in _OPTODES:
        return firsts[axis][0]
    shown = {other.name: own[0] for other, own in firsts.items() if len(own) == 1}
    return min([shown[name] for name in _OPTODES if name in shown] or shown.values(), default=0)
