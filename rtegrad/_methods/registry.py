"""The methods by name. Each is imported when it is first used."""

import importlib
from collections import ChainMap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rtegrad._methods.method import Method

# The module whose METHOD it is, in the order in which `compare` shows them.
METHODS = {
    "fvm": "rtegrad._methods.fvm.method",
    "potd": "rtegrad._methods.paper.potd",
    "pdto": "rtegrad._methods.paper.pdto",
    "reciprocal": "rtegrad._methods.reciprocal.method",
    "coupled": "rtegrad._methods.coupled.method",
}
AUTO = "auto"  # it chooses among them
METHOD_NAMES = ChainMap({AUTO: "rtegrad._methods.auto.method"}, METHODS)  # for `solver.method`


def method_named(name: str) -> "Method":
    return importlib.import_module(METHOD_NAMES[name]).METHOD
