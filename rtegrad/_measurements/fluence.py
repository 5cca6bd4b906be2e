"""The fluence in each cell, and the energy that it leaves there."""

from typing import Any

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.grid import Grid
from rtegrad._model.measurement import ALONG_PATHS, EndParts, Measurement
from rtegrad._model.statistics import Measured, as_complex
from rtegrad._sampling.chunks import Sums


class Fluence(Measurement):
    """Modulated light has the shape (*cells, frequencies, 2), for real and imaginary parts."""

    needs = ALONG_PATHS
    field: str | None = "fluence"
    end_parts = EndParts()

    def __init__(self, grid: Grid, wavenumbers: Array) -> None:
        self.grid, self.wavenumbers = grid, wavenumbers
        self.shape = grid.cells + ((len(wavenumbers), 2) if len(wavenumbers) else ())
        self.per_mass = 1 / grid.cell_volume

    def new_sums(self, parts: int) -> Sums:
        return {}

    def collected(self, sums: Sums) -> Array:
        return sums["fluence"]

    def payoff_table(self, adjoint_source: Array) -> Array:
        return adjoint_source.reshape(self.grid.size, -1) * self.per_mass

    def tally(self, world: Any, batch: Any, table: Array, sums: Sums) -> Array:
        return batch.masses  # the kernel has tallied every piece of every path

    def payoffs(self, world: Any, ends: Any, table: Array) -> Array:
        rows = table[ends.places]
        if not len(self.wavenumbers):
            return ends.attenuated(rows[:, 0])
        delays = np.outer(ends.lengths, self.wavenumbers)
        parts = rows[:, ::2] * np.cos(delays) - rows[:, 1::2] * np.sin(delays)
        return ends.attenuated(parts.sum(axis=1))

    def payoff_rates(self, world: Any, table: Array) -> Array:
        """What a unit of length in each cell pays."""
        return table

    def target_arrays(self, target: Array) -> dict[str, Array]:
        return {"fluence_target": as_shown(Measured.exact(target), self.grid).value}

    def least_mass(self, values: Array) -> float:
        return 0.0


class Absorbed(Fluence):
    """The absorption times the fluence."""

    field = None

    def new_sums(self, parts: int) -> Sums:
        return Measurement.new_sums(self, parts)

    def collected(self, sums: Sums) -> Array:
        return sums["measured"]

    def tally(self, world: Any, batch: Any, table: Array, sums: Sums) -> Array:
        fluence = sums["fluence"].reshape(self.grid.size, -1)  # of all batches so far
        sums["measured"][0] = (fluence * world.absorption[:, None]).ravel()
        return batch.masses

    def payoffs(self, world: Any, ends: Any, table: Array) -> Array:
        return super().payoffs(world, ends, table) * world.absorption[ends.places]

    def payoff_rates(self, world: Any, table: Array) -> Array:
        return table * world.absorption[:, None]

    def absorption_term(self, table: Array, sums: Sums) -> Array:
        return np.einsum("cf,cf->c", table, sums["fluence"].reshape(table.shape))

    def arrays(self, found: Measured) -> dict[str, Array]:
        found = as_shown(found, self.grid)
        return {"absorbed": found.value, "absorbed_stderr": found.stderr}

    def target_arrays(self, target: Array) -> dict[str, Array]:
        return {"absorbed_target": super().target_arrays(target)["fluence_target"]}

    def least_mass(self, values: Array) -> float:
        return 0.0 if len(self.wavenumbers) else float(values.sum()) / self.per_mass


def as_shown(fluence: Measured, grid: Grid) -> Measured:
    """As a result holds it: modulated light is complex, with the frequencies first."""
    if fluence.value.ndim == grid.dimension:
        return fluence
    found = as_complex(fluence)
    return Measured(np.moveaxis(found.value, -1, 0), np.moveaxis(found.stderr, -1, 0))
