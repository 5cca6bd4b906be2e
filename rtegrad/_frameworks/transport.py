"""The measurement as a function of the cells' values, and its derivative, in NumPy."""

import operator
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rtegrad._errors import InputError
from rtegrad._input.spelling import shown
from rtegrad._jobs import Options, ScenarioLike, executor_for, located, with_options
from rtegrad._methods.estimate import Estimate, Request
from rtegrad._methods.forward_model import ForwardModel
from rtegrad._model.arrays import Array
from rtegrad._sampling import purposes
from rtegrad._sampling.machine import available_cores
from rtegrad._studies import vjp

_NO_CLUSTER = "each step would connect again. Make a dask.distributed.Client, and give client."
_NO_FOLDER = "a model writes and shows nothing. Remove it, and use rtegrad.simulate for that."
_REFUSED = {"workers": _NO_CLUSTER, "scheduler": _NO_CLUSTER}
_REFUSED |= dict.fromkeys(("out", "plots", "progress"), _NO_FOLDER)
_KEEP_POSITIVE = "In a fit, softplus or exp keeps it positive, and a smaller step keeps it finite."


class NoSecondDerivatives(InputError, NotImplementedError):
    def __init__(self) -> None:
        super().__init__(
            "rtegrad gives only first derivatives, in reverse mode. A second derivative (a "
            "Hessian, or the gradient of a gradient) cannot pass through the model. Use a "
            "first-order optimizer, or rtegrad.jacobian for a Gauss-Newton matrix."
        )


def missing_framework(name: str, title: str) -> ImportError:
    remedy = f"Install it with: pip install 'rtegrad[{name}]'"
    return ModuleNotFoundError(f"rtegrad.{name} needs {title}. {remedy}", name=name)


class Draw(NamedTuple):
    """Names the random numbers of one forward pass and its backward pass."""

    seed: int
    number: int = 0  # a call that was given no seed has one of its own, from 1

    def stream(self, backward: bool) -> tuple[int, int]:
        """Number 0 has those of `simulate` and of `vjp`."""
        return purposes.RUN, 2 * self.number + backward


class _CheckedModel(ForwardModel):
    """Its abilities and its memory are known, and only its medium is new."""

    def check(self, gradient: bool, threads: int) -> None:
        if (error := self.method.limit(self.problem, self.solver)) is not None:
            raise InputError(str(error))


class Transport:
    """`fields` are sigma, absorption, both or neither. The scenario gives what they leave out."""

    def __init__(self, scenario: ScenarioLike, options: Options) -> None:
        for name, reason in _REFUSED.items():
            if options.get(name):
                raise InputError(f"{name}: {reason}")
        self._scenario = loaded = with_options(scenario, options)
        threads = options.get("threads") or available_cores()
        self._place = Options(
            threads=threads,
            client=options.get("client"),
            wait_for_workers=options.get("wait_for_workers"),
        )
        self.observable = vjp.Observable(loaded._problem)
        problem, medium = self.observable.problem, loaded._problem.medium
        self.cells, self.seed = problem.grid.cells, loaded._solver.seed
        self._model = _CheckedModel(problem, loaded._solver)
        both = medium.with_coefficients({"absorption": medium.sigma} | medium.coefficients)
        dearest = problem.with_misfits(self.observable.misfits(self.observable.checked(1)))
        with located(loaded):
            ForwardModel(replace(dearest, medium=both), loaded._solver).check(True, threads)
        self._told: set[str] = set()
        self._tell(loaded.warnings)

    def __repr__(self) -> str:
        what = f"{self.observable.name} {self.observable.shape}"
        return f"<Model of {self._scenario.name!r}: cells {self.cells} to {what}>"

    def check_form(self, name: str, shape: tuple[int, ...], is_complex: bool) -> None:
        """All that can be checked before the values are known."""
        if is_complex:
            raise InputError(f"{name}: the values are complex. Give real numbers.")
        if shape not in ((), self.cells):
            indices = ", ".join(["ix", "iy", "iz"][: len(self.cells)])
            raise InputError(
                f"{name}: the shape is {shape}. Give a single number, or a value for each cell: "
                f"shape {self.cells}, indexed [{indices}]."
            )

    def measure(self, fields: Mapping[str, Array], draw: Draw) -> Array:
        with executor_for(self._place, self._model.problem) as executor:
            model = self._at(fields, draw)
            request = Request(executor, stream=draw.stream(False), smooth=True)
            found = model.predict(request.whole())
        return self.observable.values(self._heard(found))

    def pull_back(self, fields: Mapping[str, Array], weights: Array, draw: Draw) -> list[Array]:
        """The derivatives of Re sum(weights * measurement) in each cell of each of the fields."""
        weights = self.observable.checked(weights, "the loss's derivative in the measurement")
        model = self._at(fields, draw)
        if not (fields and weights.any()):
            return [np.zeros(self.cells) for _ in fields]
        with executor_for(self._place, model.problem) as executor:
            request = Request(executor, stream=draw.stream(True))
            found = self._heard(model.vjp(request.whole(), self.observable.misfits(weights)))
        assert found.gradient is not None
        medium = model.problem.medium
        scale = model.problem.grid.cell_volume * (1 if medium.body is None else medium.body)
        gradients = dict(zip(medium.coefficients, found.gradient.cells.value, strict=True))
        return [gradients[name] * scale for name in fields]

    def _at(self, fields: Mapping[str, Array], draw: Draw) -> ForwardModel:
        problem = self._model.problem
        copies = {name: np.array(values, float, order="C") for name, values in fields.items()}
        for name, values in copies.items():
            vjp.check_cells(values, name, signed=False, advice=_KEEP_POSITIVE)
        medium = problem.medium.with_coefficients(copies)
        closed = problem.is_steady and not problem.grid.open_faces and medium.body is None
        if closed and not medium.mean.absorption:
            raise InputError(
                "absorption: it is 0 everywhere and light cannot leave, so there is no steady "
                "state. Keep it above 0."
            )
        return self._model.at(medium).using(seed=draw.seed)

    def _heard(self, found: Estimate) -> Estimate:
        self._tell(found.warnings)
        return found

    def _tell(self, remarks: Iterable[str]) -> None:
        """Once for each kind, as the numbers in a warning change from step to step."""
        for remark in remarks:
            kind = re.sub(r"and \d+ more|\de[+-]|[^a-zA-Z]", "", remark)
            if kind not in self._told:
                self._told.add(kind)
                warnings.warn(f"rtegrad: {remark}", stacklevel=2)


class BaseModel:
    """What a model has in both frameworks."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the measurement."""
        return self._transport.observable.shape

    @property
    def measured(self) -> Array:
        """Booleans of that shape: false where a result has NaN and the model gives 0."""
        return self._transport.observable.measured.copy()

    def __repr__(self) -> str:
        return repr(self._transport)


def whole_seed(seed: Any) -> int:
    try:
        number = operator.index(seed)
    except TypeError:
        raise bad_seed(shown(seed)) from None
    if number < 0:
        raise bad_seed(shown(number))
    return number


def bad_seed(what: str) -> InputError:
    return InputError(f"seed: {what} is not a seed. Give a whole number, 0 or more.")
