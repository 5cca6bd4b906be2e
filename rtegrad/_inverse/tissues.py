"""The parts of the medium that have one value each, under `optimize.per: tissue`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.medium import Medium


@dataclass(frozen=True, eq=False)
class Tissues:
    names: list[str]
    numbers: Array  # each cell's place among them, or their count where it does not change

    @classmethod
    def of(cls, medium: Medium, where: Array | None) -> "Tissues":
        labels = np.ones(medium.sigma.shape, np.uint8) if medium.labels is None else medium.labels
        labels = labels if where is None else labels * where
        if not medium.tissues:
            return cls(["medium"], (labels == 0).astype(np.int32))
        free = np.unique(labels[labels > 0])
        names = [medium.tissues[label] for label in free.tolist()]
        names = [
            f"{name} ({label})" if names.count(name) > 1 else name
            for name, label in zip(names, free.tolist(), strict=True)
        ]
        return cls(names, np.where(labels > 0, np.searchsorted(free, labels), len(free)))

    @property
    def cells(self) -> Array:
        """Those that are in any of them."""
        return self.numbers < len(self.names)

    def means(self, field: Array | float) -> Array:
        flat, values = self.numbers.ravel(), np.broadcast_to(field, self.numbers.shape).ravel()
        first = np.zeros(len(self.names) + 1)
        first[flat] = values  # differences from one cell keep a uniform value exact
        sizes = np.bincount(flat, minlength=len(first)).clip(1)
        return (first + np.bincount(flat, values - first[flat], len(first)) / sizes)[:-1]

    def filled(self, values: Array, others: Array | float) -> Array:
        return np.where(self.cells, np.append(values, 0)[self.numbers], others)

    def summary(self, medium: Medium, errors: dict[str, Array]) -> dict[str, dict[str, Any]]:
        """A result's `fitted`. The error of a value that was not fitted is 0."""
        columns = {}
        for name in ("absorption", "sigma"):
            columns[name] = self.means(medium.coefficients.get(name, 0.0))
            columns[f"{name}_stderr"] = errors.get(name, np.zeros(len(self.names)))
        for suffix in ("", "_stderr"):
            reduced = columns[f"sigma{suffix}"] * (1 - self.means(medium.anisotropy))
            columns[f"reduced_sigma{suffix}"] = reduced
        return {
            tissue: {name: float(values[row]) for name, values in columns.items()}
            for row, tissue in enumerate(self.names)
        }
