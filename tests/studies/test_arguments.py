"""What the public functions take, and what they leave alone."""

import numpy as np
import pytest

import rtegrad
from tests.support import small


@pytest.mark.parametrize(
    ("function", "arguments", "words"),
    [
        ("check", {"threads": -3}, "threads: -3"),
        ("check", {"threads": 0}, "threads: 0"),
        ("check", {"workers": "2"}, "workers: '2'"),
        ("check", {"threads": 1, "workers": 1}, "only one"),
        ("check", {"wait_for_workers": "long"}, "wait_for_workers"),
        ("gradient", {"wait_for_workers": np.nan}, "wait_for_workers"),
        ("gradient", {"client": "tcp://127.0.0.1:8786"}, "client: a str"),
        ("gradient", {"out": True}, "out: True"),
        ("compare", {"methods": 3}, "methods: 3"),
        ("convergence", {"counts": "many"}, "counts.*'many'"),
        ("convergence", {"counts": [[1e3, 1e4]]}, "counts"),
        ("convergence", {"steps": [0.1, None]}, "steps"),
    ],
)
def test_a_wrong_argument_is_named(function, arguments, words):
    with pytest.raises(rtegrad.InputError, match=words):
        getattr(rtegrad, function)("control_1d", **arguments)


def test_a_folder_must_be_a_path():
    with pytest.raises(rtegrad.InputError, match="folder"):
        rtegrad.plot(None)


@pytest.mark.parametrize("counts", [1234, "1234", np.array(1234)], ids=repr)
def test_a_lone_count_is_a_list_of_one(counts):
    result = rtegrad.convergence("control_1d", "coupled", counts=counts, runs=2)
    assert result.particles.tolist() == [1234]


def test_the_library_prints_and_writes_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    rtegrad.gradient(small(1), method="fvm")
    rtegrad.optimize(small(1, {"optimize.iterations": 2}), particles=1000)
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())
