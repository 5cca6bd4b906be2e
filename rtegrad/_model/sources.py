"""Initial conditions."""

from dataclasses import dataclass
from typing import TypeAlias

from rtegrad._model.fields.field import Field


@dataclass(frozen=True)
class FieldSource:
    """f_in(x, v), which can be evaluated at any point."""

    field: Field


@dataclass(frozen=True)
class PointSource:
    """An isotropic pulse at one point."""

    position: tuple[float, ...]
    mass: float


@dataclass(frozen=True)
class BeamSource:
    """Light along `direction`, from a spot across it.

    `direction` has unit length, except in 1D, where it is the cosine. A beam whose position is
    on a vacuum face starts on that face: its spot is projected there along the direction.
    """

    position: tuple[float, ...]
    direction: tuple[float, ...]
    width: float  # the diameter of a uniform spot, or a Gaussian one's at 1/e^2
    mass: float
    gaussian: bool = False
    size: tuple[float, ...] = ()  # a rectangle's sides, in place of the width
    divergence: float = 0.0  # the sine of the half angle
    entry: str = "inside"  # or from the "surface", or from "outside"

    @property
    def breadth(self) -> float:
        """A length that holds all but a trace of the spot."""
        return self.width * (3 if self.gaussian else 1) + sum(self.size)


Source: TypeAlias = FieldSource | PointSource | BeamSource
