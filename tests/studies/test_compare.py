"""`compare`, and the reference that it measures against."""

import rtegrad
from tests.support import beamed


def test_compare_falls_back_on_a_tight_coupled_run():
    result = rtegrad.compare(beamed(1, {"solver.particles": 1e5}))
    assert list(result.methods) == ["pdto", "coupled"] and result.reference_method == "coupled"
    assert "tight coupled run" in " ".join(result.notes)
    assert result.methods["coupled"]["error"] < 2.5 * result.methods["coupled"]["noise"]
