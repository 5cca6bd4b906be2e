"""Tells the reader of tables where a scenario's gates, frequencies and optodes are."""

import math

from rtegrad._files.tables.frame import Frame, Optodes
from rtegrad._input.value_checks import Layout
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.data import units_of
from rtegrad._scenario.build.gates import gate_edges
from rtegrad._scenario.read.report import available
from rtegrad._scenario.schema import keys


def readings_frame(context: Context, key: str, given: keys.Detectors, layout: Layout) -> Frame:
    """What the times and distances in the table of `key` are matched with."""
    gates: tuple[float, ...] = ()
    if math.isfinite(context.final_time):
        own = f"{key.rpartition('.')[0]}.gates"
        gates = tuple(available(context.report.attempt(own, gate_edges, context, given.gates)))
    optodes = _optodes(context, key, available(given.detectors))
    return Frame(layout, units_of(context), gates, context.frequencies, optodes)


def _optodes(context: Context, key: str, detectors: list[keys.Detector]) -> Optodes | None:
    """Their positions as they are given, or None if one of them has none."""
    root = context.root
    experiments = root.experiments or []
    if key.startswith("experiments."):
        experiments = [experiments[int(key.split(".")[1])]]
    initials = [root.initial if own.initial is None else own.initial for own in experiments]
    sources = root.sources or initials or [root.initial]
    positions = [tuple(own.position) for own in sources if isinstance(own, keys.Point | keys.Beam)]
    places = [tuple(detector.position) for detector in detectors]
    dimensions = {len(position) for position in positions + places}
    if len(positions) < len(sources) or dimensions != {context.grid.dimension}:
        return None
    radii = tuple((own.inner_radius or 0.0, own.radius) for own in detectors)
    return Optodes(context.grid, tuple(positions), tuple(places), radii)
