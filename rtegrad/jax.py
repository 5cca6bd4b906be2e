"""Radiative transport as a differentiable function of JAX arrays."""

import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np

from rtegrad._frameworks.transport import (
    BaseModel,
    Draw,
    NoSecondDerivatives,
    Transport,
    bad_seed,
    missing_framework,
    whole_seed,
)
from rtegrad._jobs import Options, ScenarioLike
from rtegrad._model.arrays import Array
from rtegrad._studies.vjp import as_numbers

try:
    import jax
    import jax.numpy as jnp
except ModuleNotFoundError as error:
    if error.name != "jax":
        raise
    raise missing_framework("jax", "JAX") from None

__all__ = ["Model", "forward"]


def forward(scenario: ScenarioLike, **options: Unpack[Options]) -> "Model":
    """Read and check a scenario once, and return its measurement as a function of the medium.

    Args:
        scenario: Whatever `rtegrad.load` takes. It needs no objective, and its data are not used.
        **options: `method`, `particles`, `runs`, `seed`, `tolerance`, `max_seconds`, `sigma`,
            `absorption`, `threads`, `client` and `wait_for_workers`, as for `rtegrad.gradient`.
            They apply to each forward pass and to each backward pass.

    Returns:
        A `Model`, to be called as `model(sigma=array, absorption=array, seed=step)`.
    """
    return Model(Transport(scenario, options))


class Model(BaseModel):
    """The readings where there are detectors, or else the steady fluence, or else the density."""

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport)
        self._functions: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, sigma: Any = None, absorption: Any = None, *, seed: Any = None) -> Any:
        """The measurement, differentiable once, in reverse mode, in each cell's coefficients.

        It works under `jax.jit` and `jax.vmap`, and any argument may be traced. There, values
        that would be refused give NaN, and a `RuntimeWarning` that says why.

        Args:
            sigma: The scattering coefficient, per unit of length: an array shaped like the cells
                and indexed [ix, iy, iz], or a single number. By default the scenario's.
            absorption: The absorption coefficient, likewise.
            seed: A whole number, 0 or more, or a key of `jax.random`. The backward pass takes
                other random numbers from it than the forward pass. By default it is the
                scenario's, so give a new one at each step of a fit.

        Returns:
            An array of `shape`, in the inputs' precision. It is complex for modulated light, and
            0 where `measured` is false.
        """
        given = {"sigma": sigma, "absorption": absorption}
        fields = {name: self._array(name, one) for name, one in given.items() if one is not None}
        dtype = jnp.promote_types(jnp.result_type(float, *fields.values()), jnp.float32)
        if (kind := (tuple(fields), np.dtype(dtype))) not in self._functions:
            self._functions[kind] = _differentiable(self._transport, *kind)
        cells = [
            jnp.broadcast_to(one.astype(dtype), self._transport.cells) for one in fields.values()
        ]
        return self._functions[kind](_seed(self._transport.seed if seed is None else seed), *cells)

    def _array(self, name: str, given: Any) -> Any:
        if not isinstance(given, jax.Array | int | float):
            given = as_numbers(given, name, "Give an array.")
        values = jnp.asarray(given)
        self._transport.check_form(name, values.shape, jnp.iscomplexobj(values))
        return values


def _differentiable(transport: Transport, names: tuple[str, ...], real: Any) -> Callable[..., Any]:
    """A function of the seed and the named fields."""

    def measure(seed: Array, *fields: Array) -> list[Array]:
        return [transport.measure(dict(zip(names, fields, strict=True)), _draw(seed))]

    def pull_back(seed: Array, slopes: Array, *fields: Array) -> list[Array]:
        return transport.pull_back(dict(zip(names, fields, strict=True)), slopes, _draw(seed))

    observable = transport.observable
    kind = np.result_type(real, np.complex64) if observable.is_complex else real
    measured = _on_host(measure, [jax.ShapeDtypeStruct(observable.shape, kind)])
    pulled_back = _on_host(pull_back, [jax.ShapeDtypeStruct(transport.cells, real)] * len(names))

    @jax.custom_vjp
    def function(seed: Any, *fields: Any) -> Any:
        return measured(seed, *fields)[0]

    function.defvjp(
        lambda *inputs: (measured(*inputs)[0], inputs),
        lambda inputs, slopes: (None, *pulled_back(inputs[0], slopes, *inputs[1:])),
    )
    return function


def _on_host(function: Callable[..., list[Array]], outputs: list[Any]) -> Callable[..., Any]:
    """A function of NumPy arrays as one of JAX's, which refuses to be differentiated."""

    def typed(*arrays: Any) -> list[Array]:
        found = zip(function(*map(np.asarray, arrays)), outputs, strict=True)
        return [np.ascontiguousarray(one, like.dtype) for one, like in found]

    # JAX may call back from another thread, where a `with jax.enable_x64()` does not hold and
    # doubles would be rounded. So values cross as 32-bit words.
    def on_words(inputs: list[Any], *words: Any) -> list[Array]:
        pairs = zip(words, inputs, strict=True)
        arrays = (np.ravel(one).view(like.dtype).reshape(like.shape) for one, like in pairs)
        try:
            found = typed(*arrays)
        except Exception as error:  # JAX leaves undefined what an exception does in a callback
            _warn_of(error)
            found = [np.full(like.shape, np.nan, like.dtype) for like in outputs]
        return [one.reshape(-1).view(np.uint32) for one in found]

    sizes = [
        jax.ShapeDtypeStruct((one.size * one.dtype.itemsize // 4,), np.uint32) for one in outputs
    ]

    @jax.custom_jvp
    def call(*arrays: Any) -> list[Any]:
        # Outside jit a direct call compiles nothing, and its errors keep their type.
        if not any(isinstance(one, jax.core.Tracer) for one in arrays):
            return [jnp.asarray(one) for one in typed(*arrays)]
        inputs = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in arrays]
        words = jax.pure_callback(
            partial(on_words, inputs), sizes, *map(_to_words, arrays), vmap_method="sequential"
        )
        return [_from_words(one, like) for one, like in zip(words, outputs, strict=True)]

    @call.defjvp
    def refuse(primals: Any, tangents: Any) -> None:
        raise NoSecondDerivatives

    return call


def _warn_of(error: Exception) -> None:
    message = f"rtegrad: the model gives NaN, as traced code cannot raise this error: {error}"
    try:
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    except RuntimeWarning:  # a filter has made warnings into errors
        logging.getLogger("rtegrad").error(message)


def _to_words(values: Any) -> Any:
    if jnp.iscomplexobj(values):
        values = jnp.stack([values.real, values.imag], axis=-1)
    return jax.lax.bitcast_convert_type(values, jnp.uint32)


def _from_words(words: Any, like: Any) -> Any:
    real = np.finfo(like.dtype).dtype
    parts = jax.lax.bitcast_convert_type(words.reshape(-1, 2) if real.itemsize > 4 else words, real)
    values = parts if real == like.dtype else jax.lax.complex(parts[::2], parts[1::2])
    return values.reshape(like.shape)


def _seed(seed: Any) -> Any:
    """A whole number, or a row of 32-bit digits with the highest first."""
    if not isinstance(seed, jax.Array):
        number = whole_seed(seed)
        digits = number.to_bytes(4 * (number.bit_length() // 32 + 1), "big")
        return jnp.asarray(np.frombuffer(digits, ">u4").astype(np.uint32))
    if jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if seed.shape == (2,) and seed.dtype == np.uint32:
        return seed
    if seed.shape or not jnp.issubdtype(seed.dtype, jnp.integer):
        raise bad_seed(f"an array of {seed.dtype} with shape {seed.shape}")
    return seed if seed.dtype.itemsize >= 4 else seed.astype(jnp.int32)


def _draw(seed: Array) -> Draw:
    if seed.ndim:
        return Draw(int.from_bytes(seed.astype(">u4").tobytes(), "big"))
    return Draw(whole_seed(seed))
