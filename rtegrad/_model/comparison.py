"""How a measurement is compared with its data, and the data as they were recorded."""

from dataclasses import dataclass, replace

import numpy as np

from rtegrad._model.arrays import Array
from rtegrad._model.instrument_misfits import InstrumentMisfit
from rtegrad._model.misfits import LeastSquares


@dataclass(frozen=True, eq=False)
class Comparison:
    """It makes the misfit, once the data are known in the model's units."""

    scale: Array | float | None = 1.0  # None scales by the data
    size: float = 1.0
    paired: bool = False  # the last axis holds the two parts of a complex number
    kind: str = "difference"
    free_gain: bool = False
    present: Array | bool = True  # which entries have data
    recorded: Array | None = None  # None for data that are simulated
    baseline: Array | None = None

    def against(self, target: Array, noise: float | None = None) -> LeastSquares:
        sizes = self.sizes(target)
        scale = self.scale if self.scale is not None else sizes if self.paired else target
        if self.kind == "log":
            scale = scale * (sizes > 0 if self.paired else target > 0)
        scale = scale if self.present is True else scale * self.present
        if self.kind == "difference" and not self.free_gain:
            return LeastSquares(target, scale, self.size, noise)
        return InstrumentMisfit(target, scale, self.size, noise, self.kind, self.free_gain)

    def calibrated(self, readings: Array) -> LeastSquares:
        """The misfit of data with a baseline, given the model's readings of the same medium."""
        assert self.recorded is not None and self.baseline is not None
        recorded, baseline, model = map(self.joined, (self.recorded, self.baseline, readings))
        known = (baseline != 0) & (model != 0)
        units = np.where(known, model, 1) / np.where(known, baseline, 1)
        target = self.parted(recorded * units * known)
        misfit = self.against(target)
        misfit = replace(misfit, scale=misfit.scale * (known[..., None] if self.paired else known))
        if isinstance(misfit, InstrumentMisfit) and self.kind == "poisson":
            return replace(misfit, counts=1 / units)
        return misfit

    def sizes(self, values: Array) -> Array:
        """The moduli, shaped like the values."""
        if not self.paired:
            return np.abs(values)
        return np.broadcast_to(np.hypot(values[..., :1], values[..., 1:]), values.shape)

    def joined(self, values: Array) -> Array:
        return values[..., 0] + 1j * values[..., 1] if self.paired else values

    def parted(self, values: Array) -> Array:
        return np.stack([values.real, values.imag], axis=-1) if self.paired else values
