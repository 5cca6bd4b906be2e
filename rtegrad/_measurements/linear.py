"""The integral of weight * f at the final time, or in steady light."""

from functools import cached_property
from typing import Any

from rtegrad._model.arrays import Array
from rtegrad._model.fields.field import Field, PointValues
from rtegrad._model.measurement import ALONG_PATHS, FINAL_STATE, EndParts, Measurement
from rtegrad._sampling.chunks import Sums


class Linear(Measurement):
    shape = (1,)
    weight: Field

    def __init__(self, weight: Field, steady: bool) -> None:
        self.weight, self.needs = weight, ALONG_PATHS if steady else FINAL_STATE
        self.end_parts = EndParts(directions=weight.uses_velocity, lengths=False)

    @cached_property
    def _fast_weight(self) -> PointValues:
        return self.weight.for_sampling()

    def tally(self, world: Any, batch: Any, table: Array, sums: Sums) -> Array:
        from rtegrad._kernels.tallies import weigh

        values = self._fast_weight(batch.ends.points, batch.ends.directions)
        sums["measured"][batch.part] += weigh(values, batch.ends.inside(world, batch.masses))
        batch.count_carriers(values, sums)
        return _scaled(values, table)

    def payoffs(self, world: Any, ends: Any, table: Array) -> Array:
        values = self._fast_weight(ends.points, ends.directions)
        return _scaled(ends.inside(world, ends.attenuated(values)), table)


def _scaled(values: Array, table: Array) -> Array:
    return values * table if table.size and table != 1 else values
