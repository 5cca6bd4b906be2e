"""Radiative transport as a differentiable function of PyTorch tensors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Unpack

from rtegrad._frameworks.transport import (
    BaseModel,
    Draw,
    NoSecondDerivatives,
    Transport,
    missing_framework,
    whole_seed,
)
from rtegrad._jobs import Options, ScenarioLike
from rtegrad._model.arrays import Array
from rtegrad._studies.vjp import as_numbers

try:
    import torch
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise missing_framework("torch", "PyTorch") from None

__all__ = ["Model", "forward"]


def forward(scenario: ScenarioLike, **options: Unpack[Options]) -> "Model":
    """Read and check a scenario once, and return its measurement as a function of the medium.

    Args:
        scenario: Whatever `rtegrad.load` takes. It needs no objective, and its data are not used.
        **options: `method`, `particles`, `runs`, `seed`, `tolerance`, `max_seconds`, `sigma`,
            `absorption`, `threads`, `client` and `wait_for_workers`, as for `rtegrad.gradient`.
            They apply to each forward pass and to each backward pass.

    Returns:
        A `Model`, to be called as `model(sigma=tensor, absorption=tensor, seed=step)`.
    """
    return Model(Transport(scenario, options))


class Model(BaseModel):
    """The readings where there are detectors, or else the steady fluence, or else the density."""

    _unseeded_calls = 0

    # torch.compile would trace into the transport, which is far slower than running it.
    @torch.compiler.disable
    def __call__(self, sigma: Any = None, absorption: Any = None, *, seed: Any = None) -> Any:
        """The measurement, differentiable once in each cell's sigma and absorption.

        Args:
            sigma: The scattering coefficient, per unit of length: a tensor shaped like the cells
                and indexed [ix, iy, iz], or a single number. By default the scenario's.
            absorption: The absorption coefficient, likewise.
            seed: A whole number, 0 or more. The backward pass takes other random numbers from it
                than the forward pass. Without it, each call takes new ones.

        Returns:
            A tensor of `shape`, on the given tensors' device and in their precision. It is
            complex for modulated light, and 0 where `measured` is false.
        """
        given = {"sigma": sigma, "absorption": absorption}
        fields = {name: self._tensor(name, one) for name, one in given.items() if one is not None}
        tensors = [one for one in given.values() if torch.is_tensor(one)]
        kinds = [one.dtype for one in tensors if one.is_floating_point()]
        is_double = torch.float64 in (kinds or [torch.get_default_dtype()])
        if seed is None:
            self._unseeded_calls += 1
            draw = Draw(self._transport.seed, self._unseeded_calls)
        else:
            draw = Draw(whole_seed(seed))
        dtype = torch.float64 if is_double else torch.float32
        device = tensors[0].device if tensors else None
        call = _Call(self._transport, tuple(fields), draw, dtype, device)
        return _Measure.apply(call, *fields.values())

    def _tensor(self, name: str, given: Any) -> Any:
        if not torch.is_tensor(given):
            given = torch.from_numpy(as_numbers(given, name, "Give a tensor.").copy())
        self._transport.check_form(name, tuple(given.shape), given.is_complex())
        return given.expand(self._transport.cells)


@dataclass(frozen=True)
class _Call:
    transport: Transport
    names: tuple[str, ...]
    draw: Draw
    dtype: Any
    device: Any

    def arrays(self, tensors: tuple[Any, ...]) -> dict[str, Array]:
        pairs = zip(self.names, tensors, strict=True)
        return {name: one.cpu().double().numpy(force=True) for name, one in pairs}


class _Measure(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *fields: Any) -> Any:
        values = torch.from_numpy(call.transport.measure(call.arrays(fields), call.draw))
        dtype = call.dtype.to_complex() if values.is_complex() else call.dtype
        return values.to(call.device, dtype)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.call, *fields = inputs
        context.save_for_backward(*fields)

    @staticmethod
    @torch.compiler.disable
    def backward(context: Any, slopes: Any) -> tuple[Any, ...]:
        return None, *_PullBack.apply(context.call, slopes, *context.saved_tensors)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> None:
        raise NoSecondDerivatives

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Any, int]:
        return torch.stack([_Measure.apply(*one) for one in _cases(info, axes, inputs)]), 0


class _PullBack(torch.autograd.Function):
    """A function of its own, so that a second derivative is refused and not taken for zero."""

    @staticmethod
    def forward(call: _Call, slopes: Any, *fields: Any) -> tuple[Any, ...]:
        weights = slopes.numpy(force=True).conj()  # PyTorch gives dL/d(real) + i dL/d(imaginary)
        found = call.transport.pull_back(call.arrays(fields), weights, call.draw)
        return tuple(
            torch.from_numpy(one).to(like) for one, like in zip(found, fields, strict=True)
        )

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *slopes: Any) -> None:
        raise NoSecondDerivatives

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *inputs: Any) -> tuple[Any, int]:
        each = [_PullBack.apply(*one) for one in _cases(info, axes, inputs)]
        return tuple(map(torch.stack, zip(*each, strict=True))), 0


def _cases(info: Any, axes: tuple[Any, ...], inputs: tuple[Any, ...]) -> Iterator[list[Any]]:
    """The inputs of each call that `torch.vmap` stands for."""
    for number in range(info.batch_size):
        pairs = zip(inputs, axes, strict=True)
        yield [one if axis is None else one.select(axis, number) for one, axis in pairs]
