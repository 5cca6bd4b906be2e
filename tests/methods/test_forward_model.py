"""What the forward model refuses."""

import pytest

import rtegrad
from tests.support import (
    beamed,
)


@pytest.mark.parametrize(
    ("method", "changes", "key"),
    [
        ("fvm", {}, "initial"),
        ("potd", {"objective": {"kind": "linear", "weight": 1}}, "initial"),
        ("potd", {"initial": 1}, "objective"),
        ("potd", {"medium.anisotropy": 0.5}, "medium.anisotropy"),
    ],
)
def test_a_refusal_names_a_method_that_can(method, changes, key):
    with pytest.raises(rtegrad.InputError, match=f"{key}: {method}.*coupled"):
        rtegrad.gradient(beamed(2, changes), method=method)
