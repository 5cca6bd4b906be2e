"""The medium's coefficients on the cells."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rtegrad._model.arrays import Array


@dataclass(frozen=True, eq=False)
class Medium:
    """Arrays are shaped like the cells. What is the same in all of the body may be a number."""

    sigma: Array
    absorption: Array | None = None  # None where the scenario gives none: zero, with no gradient
    anisotropy: float | Array = 0.0
    speed: float = 1.0  # where the index is 1
    index: float | Array = 1.0
    outside_index: float = 1.0
    labels: Array | None = None  # 0 is outside the body, where both coefficients are 0
    tissues: dict[int, str] = field(default_factory=dict)  # their names, by label
    is_smooth: bool = False  # its surface against label 0, which is otherwise the cells' faces

    def __post_init__(self) -> None:
        # MATLAB and NIfTI files are in Fortran's order, which each flat view would have to copy.
        for name in ("sigma", "absorption", "anisotropy", "index", "labels"):
            if np.ndim(values := getattr(self, name)) and not values.flags.c_contiguous:
                object.__setattr__(self, name, np.ascontiguousarray(values))

    @property
    def coefficients(self) -> dict[str, Array]:
        """The fields that have a gradient, in the order in which estimates stack them."""
        if self.absorption is None:
            return {"sigma": self.sigma}
        return {"sigma": self.sigma, "absorption": self.absorption}

    @cached_property
    def body(self) -> Array | None:
        """Which cells are inside, or None if all are."""
        return None if self.labels is None or self.labels.all() else self.labels != 0

    @cached_property
    def mean(self) -> "Means":
        """Over the body, for models of cost."""
        fields = (self.sigma, self.absorption, self.anisotropy, self.index)
        return Means(*(float(np.mean(self.inside(values))) for values in fields))

    @property
    def refracts(self) -> bool:
        return bool(np.any(self.index != 1)) or self.outside_index != 1

    def inside(self, values: Array | float | None) -> Array:
        """A field's values in the body. None stands for zero."""
        values = np.asarray(0.0 if values is None else values)
        return values if self.body is None or values.ndim == 0 else values[self.body]

    def with_coefficients(self, fields: dict[str, Any]) -> "Medium":
        if self.body is not None:
            fields = {name: values * self.body for name, values in fields.items()}
        return replace(self, **fields)


@dataclass(frozen=True)
class Means:
    sigma: float
    absorption: float
    anisotropy: float
    index: float

    @property
    def reduced_sigma(self) -> float:
        return self.sigma * (1 - self.anisotropy)
