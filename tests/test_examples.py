"""The worked examples that need no framework. tests/frameworks runs the other two."""

import runpy

import numpy as np

from tests.support import ROOT


def example(name):
    return runpy.run_path(ROOT / "docs" / "examples" / f"{name}.py")


def test_the_phantoms_fit_finds_its_coefficients(tmp_path):
    phantom = example("phantom_fit")
    phantom["measure"](tmp_path, particles=5e5)
    found = phantom["fit"](tmp_path, particles=4000).fitted["medium"]
    for name, short in (("absorption", "mua"), ("reduced_sigma", "musp")):
        true, start = phantom[f"TRUE_{short.upper()}"], phantom["PHANTOM"]["medium"][short]
        assert abs(found[name] - true) < 4 * found[f"{name}_stderr"]
        assert abs(found[name] - true) < abs(start - true) / 2


def test_longer_channels_of_the_probe_see_more_of_the_brain(tmp_path):
    head = example("head_sensitivity")
    result = head["sensitivity"](head["write_probe"](tmp_path / "probe.snirf"), particles=2e4)
    rows = np.loadtxt(list(head["report"](result))[1:])
    distances, paths, in_brain = rows[:, 2:].T
    assert rows[:, :2].tolist() == [[0, 0], [0, 1], [0, 2]]
    np.testing.assert_allclose(distances, [15, 25, 35], atol=1)
    assert np.all((4 * distances < paths) & (paths < 8 * distances))
    shares = in_brain / paths
    assert 0 < shares[0] < 0.05 < shares[1] < shares[2] < 0.25
