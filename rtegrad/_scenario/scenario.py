"""A scenario that has been read and checked."""

import copy
import re
from collections.abc import Iterable
from functools import partial

from rtegrad._errors import InputError
from rtegrad._formulas.fields import CallableField
from rtegrad._model.arrays import Array
from rtegrad._scenario import resolved
from rtegrad._scenario.build.context import Context
from rtegrad._scenario.build.problem import Built, build_solver
from rtegrad._scenario.read.document import Document
from rtegrad._scenario.schema.keys import Root


class Scenario:
    """A problem and its settings, as `rtegrad.load` returns them. It does not change."""

    def __init__(self, context: Context, built: Built) -> None:
        self._problem, self._solver, self._truth, self._search = built
        grid = self._problem.grid
        self._document = context.document
        self._kept = context.kept
        # Sources and weights, which are called during a run. Other functions are arrays by now.
        self._functions = {
            field: context.keep(("mark", field, grid), partial(field.mark, grid))
            for field in context.resolved.values()
            if isinstance(field, CallableField)
        }
        self._solver_keys = frozenset(context.root.solver.model_fields_set)  # those that it gives
        self._notes = tuple(context.report.notes)
        self._warnings = tuple(context.report.warnings)
        name = context.root.name or context.document.name
        self._tree = resolved.resolved_tree(context.root, context.resolved | {"name": name})

    @property
    def name(self) -> str:
        return self._tree["name"]

    @property
    def notes(self) -> tuple[str, ...]:
        """What was adjusted in reading it, or is worth knowing."""
        return self._notes

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons why its results may be wrong. Each result repeats them."""
        return self._warnings

    @property
    def sigma(self) -> Array:
        """A copy of the scattering coefficient on the cells, indexed [ix, iy, iz]."""
        return self._problem.medium.sigma.copy()

    @property
    def absorption(self) -> Array | None:
        """A copy of the absorption coefficient on the cells; None if the scenario gives none."""
        absorption = self._problem.medium.absorption
        return None if absorption is None else absorption.copy()

    def to_yaml(self) -> str:
        """The scenario with every default filled in. Data are named as in a result folder."""
        return resolved.yaml_and_arrays(self._tree, self._problem.grid)[0]

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self._problem.grid.cells))
        return f"<Scenario {self.name!r}: {cells} cells, {self._solver.method}>"

    @property
    def _names_method(self) -> bool:
        return "method" in self._solver_keys

    def _with_solver(self, document: Document, root: Root) -> "Scenario":
        """With the solver of a document that differs in nothing else. A head is slow to build."""
        other = copy.copy(self)
        other._document, other._solver = document, build_solver(root)
        other._solver_keys = frozenset(root.solver.model_fields_set)
        other._tree = self._tree | {"solver": resolved.resolved_tree(root.solver, {}, "solver")}
        return other

    @property
    def _units(self) -> dict[str, str] | None:
        return self._tree.get("units")

    def _files(self) -> dict[str, bytes]:
        """Its files by name, in the order to write them: the data, then scenario.yaml."""
        text, arrays = resolved.yaml_and_arrays(self._tree, self._problem.grid)
        data = {name: resolved.npy_bytes(values) for name, values in arrays.items()}
        return data | {resolved.SCENARIO_FILE: text.encode()}

    def _error(self, key: str, message: str) -> InputError:
        """An error that names the file and the line of the key."""
        # An experiment that lacks a key has it from the top level.
        if match := re.fullmatch(r"experiments\.(\d+)\.((initial|objective)\b.*)", key):
            own = self._tree.get("experiments", [])[int(match[1]) :][:1]
            if own and match[3] not in own[0] and match[3] in self._tree:
                key = match[2]
        return InputError(self._document.describe(key, message))

    def _fingerprint(self, ignore: Iterable[str] = ()) -> str:
        """A hash of the resolved scenario and its data, without the given dotted keys."""
        return resolved.fingerprint(self._tree, self._problem.grid, ignore, self._functions)

    def _changed_functions(self) -> list[CallableField]:
        """Those that no longer give the values that they gave when it was loaded."""
        grid = self._problem.grid
        return [one for one, mark in self._functions.items() if one.mark(grid) != mark]
