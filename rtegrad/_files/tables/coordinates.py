"""Finds the places on an axis that a column's centres, times, distances or frequencies mean."""

from dataclasses import dataclass

import numpy as np

from rtegrad._errors import InputError
from rtegrad._files.remarks import Remarks
from rtegrad._files.tables.frame import TIMES, Axis, Frame
from rtegrad._model.arrays import Array

LEFT_OUT = -1
_TOLERANCE = 0.15  # of a cell or a gate: enough for rounding, too little for another place in it
_OFFSET = 0.03  # of a gate; rounding leaves less than this on average
_DISTANCE = 0.02  # relative: enough for distances that are rounded to two or three digits
_FREQUENCY = 1e-3  # relative

Places = dict[str, Array]  # indices by the name of their axis, which broadcast to the values


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Shaped (rows, 1) if it is a column, and (1, columns) if it is made of their titles."""

    quantity: str
    numbers: Array  # in the scenario's units
    lines: Array
    has_unit: bool = False
    is_label: bool = False  # it is written as names are, so it may only number things in turn

    def first(self, where: Array) -> str:
        """Names the first of the entries that are marked."""
        numbers, lines, where = np.broadcast_arrays(self.numbers, self.lines, where)
        name, index = "time" if self.quantity in TIMES else self.quantity, where.argmax()
        return f"{name} = {numbers.flat[index]:g} on line {lines.flat[index]}"


def measured_places(
    coordinate: Coordinate, frame: Frame, known: Places, remarks: Remarks
) -> Places:
    """The places that the coordinate gives, with those that other columns gave already."""
    axis = frame.axis_of(coordinate.quantity)
    assert axis is not None
    if coordinate.quantity == "distance":
        return _channels(coordinate, frame, known.get("source"))
    if coordinate.quantity in TIMES:
        return {axis.name: _gates(coordinate, np.array(frame.gates), remarks)}
    if coordinate.quantity == "frequency":
        return {axis.name: _frequencies(coordinate, np.array(frame.frequencies))}
    return {axis.name: _cells(coordinate, frame, axis)}


def agrees(coordinate: Coordinate, frame: Frame, places: Places) -> Array:
    """Whether each entry fits the place that an index gave it, if only roughly."""
    axis, numbers = frame.axis_of(coordinate.quantity), coordinate.numbers
    assert axis is not None
    index = places[axis.name]
    if coordinate.quantity == "distance":
        if frame.optodes is None or ("source" not in places and len(frame.optodes.sources) > 1):
            return np.array(True)
        each = [frame.optodes.distances(source) for source in range(len(frame.optodes.sources))]
        distances, halves = np.stack(each, axis=1)[:, places.get("source", 0), index]
        return np.abs(numbers - distances) <= np.maximum(_TOLERANCE * distances, halves)
    if coordinate.quantity in TIMES:
        edges = np.array(frame.gates)
        way = (numbers - edges[index]) / np.diff(edges)[index]
        return (np.abs(way - 0.5) <= 0.5 + _TOLERANCE) | (index == LEFT_OUT)
    if coordinate.quantity == "frequency" and not frame.frequencies:
        return np.array(True)  # it may be the rate of the pulses
    if coordinate.quantity == "frequency":
        return np.isclose(numbers, np.array(frame.frequencies)[index], rtol=_FREQUENCY, atol=0)
    return np.abs(numbers - frame.centres(axis)[index]) <= _spacing(frame, axis)


def _nearest(numbers: Array, rising: Array) -> Array:
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, numbers)


def _spacing(frame: Frame, axis: Axis) -> float:
    assert frame.layout.bounds is not None
    low, high = frame.layout.bounds[frame.layout.axes.index(axis.name)]
    return (high - low) / axis.length


def _cells(coordinate: Coordinate, frame: Frame, axis: Axis) -> Array:
    centres, spacing = frame.centres(axis), _spacing(frame, axis)
    index = _nearest(coordinate.numbers, centres)
    if not (off := np.abs(coordinate.numbers - centres[index]) > _TOLERANCE * spacing).any():
        return index
    if coordinate.is_label and is_numbering(coordinate.numbers, axis.length):
        return np.arange(axis.length).reshape(index.shape)
    raise InputError(
        f"{coordinate.first(off)} is not a cell centre. Those run from {centres[0]:g} to "
        f"{centres[-1]:g}, {spacing:g} apart."
    )


def is_numbering(numbers: Array, count: int) -> bool:
    """Whether they count that many things in turn, from 0 or from 1."""
    counted = numbers.ravel() - np.arange(numbers.size)
    return numbers.size == count and bool((counted == 0).all() or (counted == 1).all())


def _frequencies(coordinate: Coordinate, frequencies: Array) -> Array:
    frequencies = frequencies if frequencies.size else np.zeros(1)
    order = np.argsort(frequencies)
    index = order[_nearest(coordinate.numbers, frequencies[order])]
    if (off := ~np.isclose(coordinate.numbers, frequencies[index], _FREQUENCY, 0)).any():
        listed = ", ".join(f"{frequency:g}" for frequency in frequencies[:20])
        raise InputError(
            f"{coordinate.first(off)} is none of time.frequencies: {listed}, in the scenario's "
            "units. Give one of those, with its unit in the header, or its place in that list."
        )
    return index


def _gates(coordinate: Coordinate, edges: Array, remarks: Remarks) -> Array:
    """The times are all starts, all centres or all ends of gates. Rows outside are left out."""
    times, inverse = np.unique(coordinate.numbers, return_inverse=True)
    widths, fits = np.diff(edges), []
    for name, way in (("start", 0), ("centre", 0.5), ("end", 1)):
        marks = edges[:-1] + way * widths
        index = _nearest(times, marks)
        offsets = (times - marks[index]) / widths[index]
        inside = (times > marks[0] - widths[0] / 2) & (times < marks[-1] + widths[-1] / 2)
        is_close = inside.any() and (np.abs(offsets[inside]) <= _TOLERANCE).all()
        is_spread = np.count_nonzero(inside) < 2 or np.ptp(index[inside]) > 0
        if coordinate.quantity in ("time", name) and is_close and is_spread:
            fits.append((np.where(inside, index, LEFT_OUT), float(offsets[inside].mean())))
    step = float(np.median(np.diff(times))) if len(times) > 1 else None
    is_as_wide = step is None or bool(np.isclose(widths, step, 2 * _TOLERANCE, 0).any())
    fits = [fit for fit in fits if is_as_wide or fit[0].min() != LEFT_OUT]
    if not fits:
        apart = "" if step is None else f", {step:g} apart"
        raise InputError(
            f"its times fit no gates. They run from {times[0]:g} to {times[-1]:g}{apart}, in the "
            f"scenario's unit, and the {len(widths)} gates from {edges[0]:g} to {edges[-1]:g}, "
            f"{np.median(widths):g} wide. Name the times' unit in the header, and choose "
            "time.final and gates so that each time is the start, the centre or the end of a gate."
        )
    placed = [np.count_nonzero(index != LEFT_OUT) for index, _ in fits]
    index, offset = fits[int(np.argmax(placed))]
    left_out, is_whole = len(times) - max(placed), max(placed) >= len(widths)
    if placed.count(max(placed)) > 1 and not (is_whole and abs(times[0]) < widths[0] / 2):
        remarks.warnings.append(
            "its times may be the gates' starts or their ends; starts are assumed. Name the "
            "column start or end."
        )
    if left_out:
        message = f"{left_out:,} of its times are outside the gates, and their rows are left out."
        (remarks.notes if is_whole else remarks.warnings).append(message)
    if not is_as_wide and not is_whole:
        remarks.warnings.append(
            f"its times are {step:g} apart, but the gates are {np.median(widths):g} wide, and each "
            "value is taken for one gate's. Choose gates as wide as the instrument's."
        )
    if abs(offset) > _OFFSET:
        remarks.warnings.append(
            f"its times are {abs(offset):.0%} of a gate away from the scenario's gates, on "
            "average. List the gates' true edges."
        )
    return index[inverse].reshape(coordinate.numbers.shape)


def _channels(coordinate: Coordinate, frame: Frame, sources: Array | None) -> Places:
    """The detector at each distance, and its source too if no column gives that."""
    if (optodes := frame.optodes) is None:
        raise InputError("a source has no position to measure from. Add a column named detector.")
    count, each = len(optodes.detectors), range(len(optodes.sources))
    if sources is None or len(each) == 1:
        distances, halves = np.concatenate([optodes.distances(source) for source in each], axis=1)
        found = _at_distances(coordinate, np.array(True), distances, halves)
        return {"detector": found % count} | ({"source": found // count} if each[1:] else {})
    detectors = np.zeros(np.broadcast_shapes(sources.shape, coordinate.numbers.shape), int)
    for source in np.unique(sources):
        own = np.broadcast_to(sources == source, detectors.shape)
        detectors[own] = _at_distances(coordinate, own, *optodes.distances(source))
    return {"detector": detectors}


def _at_distances(coordinate: Coordinate, chosen: Array, distances: Array, halves: Array) -> Array:
    """The channel of each entry, or of those that are chosen if that is an array."""
    numbers = coordinate.numbers
    numbers = np.broadcast_to(numbers, chosen.shape)[chosen] if chosen.ndim else numbers
    order = np.argsort(distances)
    rising = np.concatenate([[-np.inf], distances[order], [np.inf]])
    place = _nearest(numbers, rising[1:-1]) + 1
    miss, found = np.abs(numbers - rising[place]), order[place - 1]
    next_miss = np.minimum(np.abs(numbers - rising[place - 1]), np.abs(numbers - rising[place + 1]))
    too_far = miss > np.maximum(_DISTANCE * distances[found], halves[found] * (1 + 1e-9))
    is_open = next_miss <= 2 * miss + 1e-9 * distances.max()
    for wrong in (too_far, is_open):
        if not wrong.any():
            continue
        marked = np.isin(coordinate.numbers, numbers[wrong]) & chosen
        nearest = distances[found[wrong][0]]
        fault = (
            f"is that of no detector; the nearest is {nearest:g}, in the scenario's unit. Check "
            "the positions, and name the unit in the header."
            if wrong is too_far
            else "fits several channels. Add columns named source and detector."
        )
        raise InputError(f"{coordinate.first(marked)} {fault}")
    return found
