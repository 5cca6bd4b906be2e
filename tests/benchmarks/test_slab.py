"""The sweep's reference meets answers that are known from elsewhere."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.slab import QUANTITIES, Detector, Slab, answer
from benchmarks.slab.monte_carlo import sampled_answer

FACES = (Detector(), Detector(transmitted=True))
THIN = Slab(thickness=2, sigma=0.9, absorption=0.1, anisotropy=0.75, index=1.4, detectors=FACES)
SPOTS = (
    Detector(radius=1, offset=2.5),
    Detector(radius=3, inner_radius=1.5, aperture=0.6),
    Detector(radius=1, transmitted=True, aperture=0.4),
)
SPOTTED = Slab(thickness=3, sigma=2, absorption=0.05, anisotropy=0.6, index=1.4, detectors=SPOTS)


def test_whole_faces_meet_adding_doubling() -> None:
    specular = (0.4 / 2.4) ** 2
    known = [[0.11622 - specular, 0.52704], [-0.5992, -1.482], [0.08472, -0.19345]]
    found = answer(THIN)
    np.testing.assert_allclose([found[name].value[:, 0] for name in QUANTITIES], known, rtol=1e-3)


def test_a_narrow_detector_across_an_absorber_reads_the_unscattered_beam() -> None:
    narrow = Detector(radius=0.5, transmitted=True, aperture=0.01)
    found = answer(Slab(thickness=4, sigma=0.5, absorption=1, detectors=(narrow,)))
    expected = math.exp(-6) * np.array([1, -4, -4])
    np.testing.assert_allclose([found[name].value.item() for name in QUANTITIES], expected, 1e-3)


@pytest.mark.parametrize(
    "slab",
    [
        pytest.param(replace(SPOTTED, frequencies=(2,)), id="modulated", marks=pytest.mark.slow),
        pytest.param(replace(SPOTTED, detectors=FACES, gates=(0, 0.03, 0.08, 0.2)), id="faces"),
        pytest.param(replace(SPOTTED, gates=(0, 0.04, 0.1)), id="gates", marks=pytest.mark.slow),
    ],
)
def test_a_plain_monte_carlo_agrees(slab: Slab) -> None:
    solved, sampled = answer(slab), sampled_answer(slab, 2_000_000)
    for name in QUANTITIES:
        error = np.hypot(solved[name].error, sampled[name].error)
        assert np.all(abs(solved[name].value - sampled[name].value) <= 4 * error), name
        assert np.min(error / abs(solved[name].value)) < 0.025, f"{name} is too noisy to tell"
