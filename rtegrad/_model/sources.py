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
    """A collimated pulse, uniform on a spot of diameter `width` across `direction`.

    `direction` has unit length, except in 1D, where it is the cosine. A beam whose position is
    on a vacuum face starts on that face: its spot is projected there along the direction.
    """

    position: tuple[float, ...]
    direction: tuple[float, ...]
    width: float
    mass: float


Source: TypeAlias = FieldSource | PointSource | BeamSource
