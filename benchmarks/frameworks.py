"""What a step through PyTorch or JAX costs beyond its transport: python -m benchmarks.frameworks"""

import statistics
import time

import jax
import torch

import rtegrad
from rtegrad._methods.registry import method_named

CASES = {
    "inverse_1d": {"method": "fvm"},
    "reconstruct_2d": {"method": "coupled", "particles": 1e4},
    "channel": {"method": "reciprocal", "particles": 2e3},
    "head": {"method": "coupled", "particles": 2e3},
}
STEPS = 9


def torch_step(scenario, options):
    model = rtegrad.torch.forward(scenario, **options)
    sigma = torch.tensor(scenario.sigma, dtype=torch.float32, requires_grad=True)
    return lambda seed: model(sigma=sigma, seed=seed).real.sum().backward()


def jax_step(scenario, options):
    model, sigma = rtegrad.jax.forward(scenario, **options), jax.numpy.asarray(scenario.sigma)
    step = jax.jit(jax.value_and_grad(lambda values, seed: model(values, seed=seed).real.sum()))
    return lambda seed: jax.block_until_ready(step(sigma, seed))


def median_seconds(step, method):
    """Of a step, and of the part of it that is spent outside the method's own estimates."""
    estimate, inside, wholes, extras = method.estimate, [], [], []

    def timed(*arguments):
        start = time.perf_counter()
        found = estimate(*arguments)
        inside.append(time.perf_counter() - start)
        return found

    step(0)  # compiles
    method.estimate = timed
    for seed in range(STEPS):
        inside.clear()
        start = time.perf_counter()
        step(seed)
        wholes.append(time.perf_counter() - start)
        extras.append(wholes[-1] - sum(inside))
    del method.estimate
    return statistics.median(wholes), statistics.median(extras)


def main():
    torch.set_num_threads(1)
    for name, options in CASES.items():
        scenario = rtegrad.load(name)
        for make in (torch_step, jax_step):
            whole, extra = median_seconds(make(scenario, options), method_named(options["method"]))
            print(
                f"{name}, {scenario.sigma.size} cells, {make.__name__}: {1e3 * whole:.0f} ms, "
                f"of which {1e3 * extra:.1f} ms are not transport"
            )


if __name__ == "__main__":
    main()
