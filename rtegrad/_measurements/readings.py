"""The mass that leaves at each detector, in each gate."""

import copy
from typing import Any

import numpy as np

from rtegrad._model.arrays import Array, gauss_rule
from rtegrad._model.detectors import Detectors
from rtegrad._model.measurement import DETECTORS, EndParts, Measurement
from rtegrad._model.response import Response
from rtegrad._model.statistics import Measured, as_complex
from rtegrad._sampling.chunks import Sums

_BINS, _BINS_A_DETAIL = (512, 2048), 8
_NEGLIGIBLE = 1e-6  # of a response's area


class Readings(Measurement):
    detectors: Detectors

    def __init__(
        self,
        detectors: Detectors,
        gates: Array,
        response: Response | None = None,
        speed: float = 1,
        stated_radii: Array | None = None,
    ) -> None:
        """`gates` are on the instrument's clock. The detectors' own lack the response's delay.

        `stated_radii` are the scenario's inner and outer ones, which a staircase may have changed.
        """
        own_radii = np.column_stack([detectors.inner_radii, detectors.radii])
        self._stated_radii = own_radii if stated_radii is None else stated_radii
        self.detectors, self.gates, self.response, self.speed = detectors, gates, response, speed
        narrowed = detectors.least_cosines.any() or detectors.inner_radii.any()
        self.needs = "read rings or apertures" if narrowed else DETECTORS
        if response is not None:
            self.needs = "convolve readings with a response"
            self.arrival_bins = _arrival_bins(response, gates)
            self._peaks = np.maximum(np.abs(self.arrival_bins[1]).max(axis=0), 1e-300)
        self.end_parts = EndParts(directions=bool(detectors.least_cosines.any()))
        self.falls_exponentially = not (frequencies := len(detectors.wavenumbers))
        columns = (frequencies, 2) if frequencies else (len(gates) - 1,)
        self.shape = (len(detectors.radii), *columns)

    def reading_only(self, chosen: Array) -> "Readings":
        fewer = copy.copy(self)
        fewer.detectors = self.detectors._replace(radii=self.detectors.radii * chosen)
        return fewer

    def new_sums(self, parts: int) -> Sums:
        moments = np.zeros((self.shape[0], len(self.gates) - 1, 4))
        return super().new_sums(parts) | {"reading_moments": moments}

    def tally(self, world: Any, batch: Any, table: Array, sums: Sums) -> Array:
        return self._detect(world, batch.ends, batch.masses, table, sums, batch.part, batch.unit)

    def payoffs(self, world: Any, ends: Any, table: Array) -> Array:
        masses = ends.attenuated(np.ones(len(ends.places)))
        return self._detect(world, ends, masses, table, self.new_sums(1), 0, 1.0)

    def reached(self, world: Any, ends: Any) -> Array:
        """Whether each detector reads each end, if it comes in time."""
        from rtegrad._kernels.tallies import find_reached

        reached = np.zeros((self.shape[0], len(ends.places)), bool)
        find_reached(world, self.detectors, ends, reached)
        return reached

    def shares(self, lengths: Array) -> Array:
        """What each of a detector's readings takes of light that arrives after each length."""
        from rtegrad._kernels.tallies import TIE

        if len(wavenumbers := self.detectors.wavenumbers):
            return np.exp(-1j * np.outer(lengths, wavenumbers)).view(float)
        edges = self.detectors.gates if self.response is None else self.arrival_bins[0] * self.speed
        bins = np.minimum(np.searchsorted(edges, lengths * TIE, "right"), len(edges) - 1) - 1
        in_time = ((bins >= 0) & (lengths <= edges[-1] * TIE))[:, None]
        if self.response is None:
            return (bins[:, None] == np.arange(len(edges) - 1)) * in_time * 1.0
        return self.arrival_bins[1][bins] * in_time

    def arrays(self, found: Measured) -> dict[str, Array]:
        found = as_complex(found) if len(self.shape) > 2 else found
        unread = np.where(self.detectors.in_use, 0, np.nan)[:, None]
        arrays = {"readings": found.value + unread, "readings_stderr": found.stderr + unread}
        arrays["detector_positions"] = self.detectors.positions.copy()
        arrays["detector_radii"] = self._stated_radii[:, 1] * self.detectors.in_use
        arrays["detector_inner_radii"] = self._stated_radii[:, 0].copy()
        return arrays | ({"gates": self.gates.copy()} if np.isfinite(self.gates[-1]) else {})

    def target_arrays(self, target: Array) -> dict[str, Array]:
        return {"readings_target": self.arrays(Measured.exact(target))["readings"]}

    def least_mass(self, values: Array) -> float:
        # Detectors may overlap, and each frequency reads the same light.
        return float(values.max() if len(self.shape) > 2 else values.sum(axis=1).max())

    def _detect(
        self, world: Any, ends: Any, masses: Array, table: Array, sums: Sums, part: int, unit: float
    ) -> Array:
        from rtegrad._kernels.tallies import detect

        readings, payoffs = sums["measured"][part].reshape(self.shape[0], -1), np.empty(len(masses))
        table = table.reshape(readings.shape) if table.size else np.zeros_like(readings)
        moments = sums["reading_moments"]
        if self.response is None:
            detect(world, self.detectors, ends, masses, table, readings, moments, unit, payoffs)
            return payoffs * masses
        # Paths are counted by their arrival, and each bin is then shared among the gates.
        edges, shares = self.arrival_bins
        detectors = self.detectors._replace(gates=edges * self.speed)
        pays, arrived = np.zeros((2, len(table), len(shares)))
        paying, counted = table.any(axis=1), np.zeros((*arrived.shape, 4))
        pays[paying] = np.einsum("dg,bg->db", table[paying], shares)
        detect(world, detectors, ends, masses, pays, arrived, counted, unit, payoffs)
        for detector in np.flatnonzero(counted[..., 0].any(axis=1)):
            bins = np.flatnonzero(counted[detector, :, 0])
            own, census = shares[bins], counted[detector, bins]
            readings[detector] += np.einsum("b,bg->g", arrived[detector, bins], own)
            # A path counts for a gate by how near it comes to the response's peak.
            near = np.abs(own) / self._peaks
            for column, power in enumerate((near, near, squared := near * near, squared * squared)):
                moments[detector, :, column] += np.einsum("b,bg->g", census[:, column], power)
        return payoffs * masses


def _arrival_bins(response: Response, gates: Array) -> tuple[Array, Array]:
    """Edges of fine bins in the time of arrival, and what each gate reads of each bin."""
    end = float(gates[-1]) - response.quantile(_NEGLIGIBLE)
    detail = max(response.width, float(np.diff(gates).min()) / 4)
    edges = np.linspace(0, end, int(np.clip(_BINS_A_DETAIL * end / detail, *_BINS)) + 1)
    nodes, weights = gauss_rule(1, 4)
    times = (edges[:-1] + node * edges[1] for node in nodes)
    shares = [w * response.gate_shares(one, gates) for w, one in zip(weights, times, strict=True)]
    return edges, np.sum(shares, axis=0)
