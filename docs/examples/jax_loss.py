"""Find a tissue's absorption from amplitudes and phases, under jax.jit. It needs rtegrad[jax]."""

import jax
import jax.numpy as jnp

from rtegrad.jax import forward

TRUE_ABSORPTION = 0.02  # per millimetre
SCENARIO = {
    "units": {"length": "mm", "time": "ns"},
    "domain": {"bounds": [[-20, 20], [0, 20]], "cells": [20, 10], "boundary": "vacuum"},
    "time": {"frequencies": [0.2]},  # 200 MHz
    "medium": {"sigma": 1, "index": 1.4},
    "sources": [{"kind": "beam", "position": [0, 0]}],
    "objective": {
        "kind": "detectors",
        "detectors": [{"position": [x, 0], "radius": 2} for x in (4, 8, 12)],
    },
}


def fit(steps=30):
    """Returns the absorption, from a start that is four times too low."""
    data = forward(SCENARIO, particles=1e6)(absorption=TRUE_ABSORPTION, seed=10**6)
    model = forward(SCENARIO, method="coupled", particles=5e4)

    def loss(log_absorption, seed):
        readings = model(absorption=jnp.exp(log_absorption), seed=seed)
        # The complex logarithm holds the ratio of the amplitudes and the difference of the phases.
        return jnp.mean(jnp.abs(jnp.log(readings / data)) ** 2)

    @jax.jit
    def descend(log_absorption, seed):
        return log_absorption - 0.4 * jax.grad(loss)(log_absorption, seed)

    log_absorption = jnp.log(TRUE_ABSORPTION / 4)
    for step in range(steps):
        log_absorption = descend(log_absorption, step)
    return float(jnp.exp(log_absorption))


if __name__ == "__main__":
    print(f"The absorption is {fit():.4f} per mm, and the truth is {TRUE_ABSORPTION}.")
