import copy
import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtegrad._errors import InputError
from rtegrad._model.measurement import Measurement
from rtegrad._model.settings import Scheme, Search, Solver
from rtegrad._model.sources import BeamSource, PointSource
from rtegrad._scenario.loading import load
from rtegrad._scenario.schema.keys import Root

pytestmark = pytest.mark.filterwarnings("error")

BASE = {
    "domain": {"bounds": [[0, 2], [0, 3]], "cells": [2, 3], "boundary": ["vacuum", "periodic"]},
    "time": {"final": 1},
    "medium": {"sigma": 2},
    "initial": np.ones((2, 3)),
}
LINE = {"domain": {"bounds": [0, 1], "cells": 4, "boundary": "vacuum"}, "initial": 1}
BEAM = {"kind": "beam", "position": [0, 1], "direction": [3, 4]}
DETECTORS = {"kind": "detectors", "detectors": [{"position": [2, 7], "radius": 0.1}], "gates": 2}
RAMP = np.arange(6.0).reshape(2, 3)
FULL = BASE | {
    "time": {"final": 1, "step": 0.3},
    "medium": {"sigma": lambda x, y: x * y, "anisotropy": 1 / 3, "speed": 1e-7},
    "initial": "exp(-x^2) * (1 + vx)",
    "objective": DETECTORS | {"target": [[1, 2]], "scale": "target"},
    "experiments": [
        {"initial": BEAM | {"width": 0.1}},
        {"objective": {"kind": "phase_space", "target": RAMP, "velocity_bins": 4}},
        {"initial": RAMP, "objective": {"kind": "linear", "weight": "vy - x"}},
        {"objective": DETECTORS | {"target": "simulated", "gates": [0.1, 0.7]}},
    ],
    "truth": {"absorption": "x/7", "noise": 0.01},
    "optimize": {"unknowns": ["absorption", "sigma"], "bounds": {"absorption": [0.1, 1]}},
}


def first_experiment(overrides):
    return load(BASE, overrides)._problem.experiments[0]


def assert_identical(left, right):
    assert type(left) is type(right)
    if dataclasses.is_dataclass(left):
        for field in dataclasses.fields(left):
            assert_identical(getattr(left, field.name), getattr(right, field.name))
    elif isinstance(left, Measurement):
        assert_identical(tuple(vars(left).values()), tuple(vars(right).values()))
    elif isinstance(left, tuple):
        for pair in zip(left, right, strict=True):
            assert_identical(*pair)
    else:
        assert np.array_equal(left, right)


def test_defaults():
    scenario = load(BASE)
    assert scenario._solver == Solver("coupled", 10**6, 1, 0, None, None, Scheme(1, 1, 32))
    assert scenario._search == Search(
        ("sigma",), "minimize", ((0, math.inf),), 100, 3 / 12, "h1", 0
    )
    assert (scenario._problem.steps, scenario._problem.listed) == (100, False)
    assert scenario._problem.grid.periodic == (False, True)
    assert (scenario.absorption, scenario._truth, scenario.notes) == (None, None, ())


@pytest.mark.parametrize(
    ("final", "step", "steps", "notes"), [(0.3, 0.1, 3, 0), (1, 0.3, 4, 1), (1, 5, 1, 1)]
)
def test_steps(final, step, steps, notes):
    scenario = load(BASE, {"time": {"final": final, "step": step}})
    assert (scenario._problem.steps, len(scenario.notes)) == (steps, notes)


def test_experiments_truth_and_unknowns():
    scenario = load(FULL)
    beam, binned, _, simulated = scenario._problem.experiments
    assert beam.source == BeamSource((0, 1), (0.6, 0.8), 0.1, 1, entry="surface")
    assert (beam.misfit.target.tolist(), beam.misfit.scale.tolist()) == ([[1, 2]],) * 2
    assert beam.measurement.gates.tolist() == [0, 0.5, 1]
    assert binned.source is simulated.source
    np.testing.assert_array_equal(binned.misfit.target, np.stack([RAMP] * 4, axis=-1))
    assert (simulated.misfit, simulated.comparison.scale.tolist()) == (None, [[1]])
    assert not scenario.absorption.any()
    np.testing.assert_array_equal(scenario._truth.medium.sigma, scenario.sigma)
    np.testing.assert_allclose(scenario._truth.medium.absorption[:, 0], [0.5 / 7, 1.5 / 7])
    assert scenario._search.unknowns == ("sigma", "absorption")
    assert scenario._search.bounds == ((0, math.inf), (0.1, 1))


def test_one_dimension_takes_bare_numbers():
    point = first_experiment(LINE | {"initial": {"kind": "point", "position": 0.5}})
    assert point.source == PointSource((0.5,), 1)
    beam = load(BASE, LINE | {"initial": BEAM | {"position": 0, "direction": 0.5, "width": 1}})
    assert beam._problem.experiments[0].source.direction == (0.5,)
    assert "no effect" in beam.notes[0]


def test_bins_round_up_in_3d():
    domain = {"bounds": [[0, 1]] * 3, "cells": 1}
    objective = {"kind": "phase_space", "target": "vz"}
    scenario = load(BASE, {"domain": domain, "initial": [[[1]]], "objective": objective})
    assert scenario._problem.experiments[0].misfit.target.shape == (1, 1, 1, 18)
    assert "rounded up to 18" in scenario.notes[0]


@pytest.mark.parametrize(
    ("overrides", "fault"),
    [
        ({"medium.sigma": "vx"}, "medium.sigma: vx cannot be used"),
        ({"medium.sigma": "x - 0.4"}, "medium.sigma: .*negative"),
        ({"medium.sigma": RAMP.T}, r"medium.sigma: .*\(3, 2\). Expected shape \(2, 3\)"),
        ({"medium.sigma": np.where(RAMP == 4, np.nan, 1)}, r"medium.sigma: .*\[1, 1\] is NaN"),
        ({"medium.sigma": True}, "medium.sigma: True is not a number"),
        ({"medium.sigma": "a.csv"}, "medium.sigma: .*looks like a file"),
        ({"medium.sigma": lambda x, v: x}, "medium.sigma: .*ambiguous"),
        ({"medium.sigma": lambda x: math.exp(x)}, "medium.sigma: .*raised TypeError"),
        ({"medium.sigma": lambda x: x[:2]}, r"medium.sigma: .*shape \(2,\)"),
        ({"initial": lambda a, b, c: a}, "initial: .*does not fit"),
        ({"initial": None}, "initial: the key is missing"),
        ({"initial": 0 * RAMP}, "initial: f_in has no mass"),
        ({"initial": "x > 5"}, "initial: f_in has no mass.*kind: point"),
        ({"initial": "vx"}, "initial: .*negative"),
        ({"initial": BEAM | {"position": [3, 1]}}, "initial.position: .*outside the box"),
        ({"initial": BEAM | {"position": 1}}, "initial.position: .*2D"),
        ({"initial": BEAM | {"direction": [0, 0]}}, "initial.direction: .*no length"),
        ({"initial": BEAM | {"position": [1, 1], "width": 4}}, "initial.width: .*outside"),
        ({"objective": {"kind": "lineal"}}, "objective.kind: .*Did you mean 'linear'"),
        ({"objective": {"kind": "linear", "weight": "log(vx)"}}, "objective.weight: .*NaN"),
        ({"objective": {"kind": "density", "target": "simulated"}}, "objective.target: .*truth"),
        ({"objective": DETECTORS, "domain.boundary": "periodic"}, "domain.boundary: .*no open"),
        (
            {"objective": DETECTORS, "objective.detectors[0].position": [1, 0]},
            "objective.detectors.0.position: .*touches no open boundary",
        ),
        ({"objective": DETECTORS | {"gates": [0, 2]}}, "objective.gates: .*time.final"),
        ({"objective": DETECTORS | {"gates": [0.5, 0.5]}}, "objective.gates: .*rising"),
        ({"objective": DETECTORS | {"scale": 2}}, "objective.scale: .*without a target"),
        ({"objective": DETECTORS | {"target": 1, "scale": 0}}, "objective.scale: .*more than 0"),
        (
            {"objective": DETECTORS | {"target": [1, 0], "scale": "target"}},
            "objective.scale: .*detector 0, gate 1",
        ),
        ({"truth.noise": 0.1}, "truth: it gives no medium"),
        ({"experiments.1.initial": 1}, "experiments.1.initial: .*no such item"),
        ({"optimize.bounds": [-1, 1]}, "optimize.bounds: .*negative"),
        ({"solver.particles": 1e14}, "solver.particles: .*at most 1e"),
        ({"solver.fvm.order": 1.5}, "solver.fvm.order: .*whole number"),
        ({"domain.cells": [2, 3, 4]}, "domain.cells: .*2D"),
        ({"domain.cells": 10**6}, "domain.cells: .*limit.*GB"),
        ({"time.step": 1e-300}, "time.step: .*limit"),
        (
            {
                "domain.cells": 1000,
                "experiments": [{"objective": {"kind": "phase_space", "target": 1}}] * 1000,
            },
            "domain.cells: .*limit.*GB",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(overrides, fault):
    with pytest.raises(InputError, match=rf"^(option or argument: )?{fault}[^\n]*$"):
        load(BASE, overrides)


def shift_in_place(x, y):
    x += 10 * y
    return x


@pytest.mark.parametrize(
    ("function", "expected", "uses_velocity"),
    [
        (lambda y, x: x + 10 * y, 21, False),
        (lambda y, x, /: x + 10 * y, 21, False),
        (lambda a, b, scale=10: a + scale * b, 21, False),
        (lambda x, y=0: x + 10 * y, 21, False),
        (lambda *xy: xy[1], 2, False),
        (shift_in_place, 21, False),
        (np.add, 3, False),
        (lambda: 5, 5, False),
        (lambda *, vy: vy, 0.8, True),
        (lambda a, b, c, d: b * c, 1.2, True),
    ],
)
def test_callables(function, expected, uses_velocity):
    weight = first_experiment(
        {"objective": {"kind": "linear", "weight": function}}
    ).measurement.weight
    points = np.array([[1.0], [2.0]])
    assert weight(points, np.array([[0.6], [0.8]])).tolist() == [expected]
    assert weight.uses_velocity == uses_velocity
    assert points.tolist() == [[1], [2]]


def test_a_callable_that_is_given_again_is_evaluated_again():
    level = [1]

    def sigma(x):
        return level[0]

    scenario = load(BASE, {"medium.sigma": sigma})
    level[0] = 2
    assert load(scenario, {"solver.seed": 1}).sigma.max() == 1
    assert load(scenario, {"medium.sigma": sigma}).sigma.max() == 2


def test_input_is_copied_and_never_changed():
    sigma = RAMP.astype(np.float32)
    source = copy.deepcopy(BASE) | {"medium": {"sigma": sigma}, "solver": {"seed": np.int8(3)}}
    source["domain"] |= {"bounds": np.array([[0, 2], [0, 3]]), "cells": (np.int64(2), 3)}
    before = pickle.dumps(source)
    scenario = load(source, {"solver.method": "fvm", "experiments.0.initial": RAMP})
    assert pickle.dumps(source) == before
    sigma[:] = scenario.sigma[:] = 9
    derived = load(scenario, {"domain.bounds.0.1": 4})
    np.testing.assert_array_equal(derived.sigma, RAMP, strict=True)
    assert (derived._problem.grid.bounds[0], scenario._problem.grid.bounds[0]) == ((0, 4), (0, 2))


def test_an_override_keeps_the_work_that_it_does_not_touch():
    scenario = load(FULL)
    derived = load(scenario, {"medium.sigma": RAMP})
    before, after = scenario._problem.experiments, derived._problem.experiments
    assert after[1].misfit.target is before[1].misfit.target
    assert after[2].source.field is before[2].source.field
    assert len(load(derived, {"medium.sigma": RAMP + 1})._kept) == len(derived._kept)


def test_the_files_repeat_the_scenario(tmp_path):
    scenario = load(FULL)
    files = scenario._files()
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    again = load(tmp_path)
    assert again._files() == files
    assert again._fingerprint([]) == scenario._fingerprint([])
    for part in ("_problem", "_solver", "_truth", "_search"):
        assert_identical(getattr(again, part), getattr(scenario, part))


def test_a_callable_source_is_stored_with_a_warning():
    text = load(BASE, {"initial": lambda x, vx: x * (1 + vx)}).to_yaml()
    assert text.startswith("# initial was a Python function")
    assert "initial: {file: initial.npy}" in text


def test_fingerprints():
    def fingerprint(overrides):
        return load(BASE, overrides)._fingerprint(["optimize.iterations", "name"])

    assert fingerprint({}) == fingerprint(
        {"optimize.iterations": 7, "name": "b", "time.step": 0.01}
    )
    changes = [{}, {"solver.seed": 1}, {"initial": RAMP}, {"initial": RAMP + 1e-15}]
    assert len(set(map(fingerprint, changes))) == len(changes)


WORDS = ["x", "simulated", "target", "beam", "point", "density", "sigma", "", "1e999", "a.npy"]
VALUES = st.recursive(
    st.sampled_from([None, True, 0, 1, 2, -1, 0.5, 1e-320, 1e99, 10**400, math.nan, 1j, *WORDS])
    | st.sampled_from([RAMP, np.array(["a"]), np.zeros((0, 2)), b"1", {1}, abs, dict]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["kind", "file", "position", "sigma", 1]), inner)
    ),
    max_leaves=4,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.dictionaries(st.sampled_from(sorted(set(Root.all_keys()))), VALUES, max_size=2))
def test_any_value_gives_a_scenario_or_an_input_error(overrides):
    try:
        scenario = load(BASE | {"initial": BEAM, "objective": DETECTORS}, overrides)
    except InputError:
        return
    assert "scenario.yaml" in scenario._files()
