"""A dozen of the sweep's scenarios. `make validate` runs them all."""

from benchmarks.sweep.judge import faults, judge
from benchmarks.sweep.printout import details, headline

SCENARIOS = {
    3: "unscattered light through a thin slab, into a narrow aperture",
    39: "a ring at one transport path",
    11: "a ring at six transport paths",
    8: "a small, distant disc on an absorber with g = 0",
    27: "a distant disc with a narrow aperture",
    6: "three discs at two frequencies",
    58: "a near disc on a strong absorber, in modulated light",
    34: "modulated light through a strong absorber",
    16: "early and late gates of a ring, with no step in the index",
    17: "a faint first gate in transmission, in the largest cells",
    22: "eight faint gates on the strongest absorber",
    53: "late gates of both whole faces",
}


def test_a_dozen_varied_jacobians_are_right_and_at_most_one_warns() -> None:
    verdicts = [judge(number, effort=0.4) for number in SCENARIOS]
    doubtful = [one for one in verdicts if one.is_off or one.warnings]
    report = [f"{headline(one)}: {SCENARIOS[one.number]}\n{details(one)}" for one in doubtful]
    assert faults(verdicts) == [], "\n".join(report)
