"""The mean of f at the final time, on cells and perhaps on bins of velocity."""

from typing import Any

import numpy as np

from rtegrad._model import velocity
from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._model.measurement import FINAL_STATE, EndParts, Measurement
from rtegrad._sampling.chunks import Sums


class Density(Measurement):
    needs = FINAL_STATE
    field: str | None = "places"
    is_density = True
    end_parts = EndParts(points=False, directions=False, lengths=False)

    def __init__(self, grid: Grid) -> None:
        self.grid, self.shape = grid, grid.cells
        self.per_mass = self.velocity_bins / (grid.cell_volume * velocity.measure(grid.dimension))

    def new_sums(self, parts: int) -> Sums:
        return {}

    def collected(self, sums: Sums) -> Array:
        return sums["places"][:, : self.grid.size]  # which every estimator tallies

    def payoff_table(self, adjoint_source: Array) -> Array:
        """The payoff of a unit of mass in each entry, and then 0 for each way out."""
        escapes = np.zeros((2 * self.grid.dimension + 1) * self.velocity_bins)
        return np.concatenate([adjoint_source.ravel() * self.per_mass, escapes])

    def tally(self, world: Any, batch: Any, table: Array, sums: Sums) -> Array:
        batch.count_carriers(batch.ends.inside(world, batch.masses), sums)
        return _looked_up(table, batch.ends.places, batch.masses)

    def payoffs(self, world: Any, ends: Any, table: Array) -> Array:
        return ends.attenuated(table.take(self._entries(ends)))

    def target_arrays(self, target: Array) -> dict[str, Array]:
        return {"density_target": target.reshape(*self.grid.cells, -1).mean(axis=-1)}

    def _entries(self, ends: Any) -> Array:
        return ends.places


class PhaseSpace(Density):
    field = None
    is_density = False
    end_parts = EndParts(points=False, lengths=False)

    def __init__(self, grid: Grid, bins: int) -> None:
        self.velocity_bins = bins
        super().__init__(grid)
        self.shape = (*grid.cells, bins)

    new_sums, collected = Measurement.new_sums, Measurement.collected

    def tally(self, world: Any, batch: Any, table: Array, sums: Sums) -> Array:
        from rtegrad._kernels.tallies import deposit

        entries, measured = self._entries(batch.ends), sums["measured"][batch.part]
        inside = batch.ends.inside(world, batch.masses)
        deposit(np.minimum(entries, len(measured) - 1), inside, measured)
        batch.count_carriers(inside, sums)
        return _looked_up(table, entries, batch.masses)

    def _entries(self, ends: Any) -> Array:
        bins = self.velocity_bins
        return ends.places * bins + velocity.bin_index(ends.directions, bins)


def _looked_up(table: Array, entries: Array, masses: Array) -> Array:
    from rtegrad._kernels.tallies import look_up

    payoffs = np.empty(len(entries) if table.size else 0)
    look_up(table, entries, masses, payoffs)
    return payoffs
