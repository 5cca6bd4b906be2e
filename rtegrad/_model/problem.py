"""A medium in a box, and the experiments made on it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.comparison import Comparison
from rtegrad._model.grid import Grid
from rtegrad._model.measurement import ALONG_PATHS, Measurement
from rtegrad._model.medium import Medium
from rtegrad._model.misfits import LeastSquares, Misfit
from rtegrad._model.sources import BeamSource, Source


@dataclass(frozen=True, eq=False)
class Experiment:
    source: Source
    measurement: Measurement
    misfit: Misfit | None = None  # None without an objective, or while its data await a run
    comparison: Comparison | None = None  # where there are data

    @property
    def has_objective(self) -> bool:
        return self.misfit is not None or self.comparison is not None

    @property
    def simulates_data(self) -> bool:
        return self.comparison is not None and self.comparison.recorded is None

    @property
    def has_baseline(self) -> bool:
        return self.comparison is not None and self.comparison.baseline is not None

    @property
    def data(self) -> LeastSquares | None:
        """The misfit, if it compares the measurement with data."""
        return self.misfit if isinstance(self.misfit, LeastSquares) else None


@dataclass(frozen=True, eq=False)
class Problem:
    grid: Grid
    medium: Medium
    final_time: float  # infinite for steady or modulated light
    steps: int
    experiments: tuple[Experiment, ...]
    listed: bool = False  # the scenario has `experiments`, so results have an axis for them
    lists_sources: bool = False  # it has them as `sources`
    frequencies: tuple[float, ...] = ()  # of modulated light
    wants_fluence: bool = False  # in its results, besides what it measures
    baseline_medium: Medium | None = None  # that baselines were read in, if not the start

    @property
    def is_steady(self) -> bool:
        """Modulated light counts too: neither has a final time."""
        return math.isinf(self.final_time)

    @property
    def wavenumbers(self) -> Array:
        return 2 * math.pi * np.array(self.frequencies, dtype=float) / self.medium.speed

    @cached_property
    def path_length(self) -> float:
        """The optical length, index times length, at which paths end. Methods use it for time.

        In steady light only a path that is trapped gets that far.
        """
        medium = self.medium
        if not self.is_steady:
            return medium.speed * self.final_time
        across, index = math.hypot(*self.grid.extent), float(np.max(medium.index))
        diffusion = float(np.max(medium.sigma * (1 - medium.anisotropy))) * across
        length = 100 * across * (10 + diffusion) * index**2
        length += 100 / medium.mean.absorption if medium.mean.absorption else 0
        if weakest := float(medium.inside(medium.absorption).min()):
            length = min(length, 60 / weakest + 10 * across)
        return length * index

    @cached_property
    def typical_length(self) -> float:
        """Roughly how far a particle flies before it leaves, or its time or its weight is up."""
        mean, length = self.medium.mean, self.path_length / self.medium.mean.index
        axes = [face // 2 for face in self.grid.open_faces]
        if widths := self.grid.extent[axes if self.medium.body is None else slice(None)].tolist():
            length = min(length, min(widths) * (2 + mean.reduced_sigma * min(widths) / 8))
        return min(length, 7 / mean.absorption) if self.is_steady and mean.absorption else length

    def tissue_optics(self) -> Iterator[tuple[str, str]]:
        """What it asks for beyond the paper's physics, worded to follow "cannot", with the key."""
        medium = self.medium
        asked = {
            ("follow steady or modulated light", "time"): self.is_steady,
            ("refract light", "medium.index"): medium.refracts,
            ("leave out cells of label 0", "medium.labels"): medium.body is not None,
            ("take an anisotropy that varies", "medium.anisotropy"): np.ndim(medium.anisotropy),
            ("reflect at mirrors", "domain.boundary"): self.grid.mirrors,
            ("tally the fluence", "solver.method"): self.wants_fluence,
        }
        yield from (feature for feature, present in asked.items() if present)
        for number, one in enumerate(self.experiments):
            if one.measurement.needs == ALONG_PATHS:
                yield ALONG_PATHS, self.key(number, "objective")
            if isinstance(one.source, BeamSource) and one.source.entry == "outside":
                yield "start from outside the box", self.key(number, "initial")

    def with_misfits(self, misfits: Sequence[Misfit | None]) -> "Problem":
        pairs = zip(self.experiments, misfits, strict=True)
        return replace(self, experiments=tuple(replace(one, misfit=new) for one, new in pairs))

    def key(self, experiment: int, name: str) -> str:
        """The scenario key of an experiment's `initial` or `objective`."""
        if self.lists_sources:
            return f"sources.{experiment}" if name == "initial" else name
        return f"experiments.{experiment}.{name}" if self.listed else name
