"""How work is laid out changes nothing: lasting threads, rounds cut short, and replays."""

import contextlib

import numpy as np
import pytest

import rtegrad
from rtegrad._methods.estimate import Request
from rtegrad._sampling.executor import Threads
from rtegrad._studies import single
from tests.support import (
    accurate,
    assert_field_agrees,
    assert_same_bits,
    slow,
    small,
)


@pytest.fixture
def thread():
    with contextlib.closing(Threads(1)) as executor:
        yield executor


@pytest.mark.slow
def test_a_thread_carries_nothing_from_one_problem_to_the_next(thread):
    changes = {"solver.method": "pdto", "solver.particles": 5000, "medium.anisotropy": 0.6}
    single.run(small(3, changes | {"domain.boundary": "vacuum"}), Request(thread))
    scenario = small(2, changes)
    assert_same_bits(single.run(scenario, Request(thread)), rtegrad.gradient(scenario))


@pytest.mark.parametrize("method", ["potd", slow("pdto"), "coupled"])
def test_an_interrupted_round_keeps_its_finished_replicates(thread, method, monkeypatch):
    monkeypatch.setattr("rtegrad._methods.particles.rounds._FIRST_ROUND_SECONDS", 0.1)
    total = {"potd": 2**22, "pdto": 2**25, "coupled": 2**20}[method]

    def interrupt(progress):
        if progress.done > 0.8 * total:
            raise KeyboardInterrupt

    scenario = small(1, {"solver.method": method, "solver.particles": total, "time.step": 0.02})
    with pytest.raises(rtegrad.Interrupted) as interruption:
        single.run(scenario, Request(thread, interrupt))
    result = interruption.value.result
    assert result.partial and 0.6 * total < result.samples < 0.9 * total
    exact = accurate(scenario).gradient
    slack = 0.005 if method == "coupled" else 0.04  # the bias of the steps
    assert_field_agrees(result.gradient, result.gradient_stderr, exact, slack)
    if method != "coupled":  # a whole run has the same bias, so it needs no such slack
        whole = rtegrad.gradient(scenario, seed=1)
        stderr = np.hypot(result.gradient_stderr, whole.gradient_stderr)
        assert_field_agrees(result.gradient, stderr, whole.gradient)


def test_pdto_gives_the_same_bits_with_and_without_a_replay(monkeypatch):
    changes = {
        "domain.boundary": ["vacuum", "periodic"],
        "medium": {"sigma": "2 + x", "absorption": "1 + y", "anisotropy": 0.5},
        "objective": {"kind": "density", "target": 0.1},
        "solver": {"method": "pdto", "particles": 100_003},
    }
    at_once = rtegrad.gradient(small(2, changes))
    monkeypatch.setattr("rtegrad._kernels.stepped.visits.FEW_COLLISIONS", 0)
    assert_same_bits(at_once, rtegrad.gradient(small(2, changes)))
