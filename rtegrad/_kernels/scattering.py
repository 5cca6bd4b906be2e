"""New directions.

A collision is split in two: drawing a turn, which knows nothing of the particle, and applying
it. Paths that share their turns stay close, which is what the coupled estimators live on.
"""

import numpy as np

from rtegrad._kernels.compiling import inlined, kernel
from rtegrad._kernels.simd.lanes import (
    WIDTH,
    Lanes,
    broadcast,
    lane_numbers,
    like,
    sqrt,
    to_index,
    where,
)
from rtegrad._kernels.simd.memory import load, store
from rtegrad._kernels.simd.streams import GAMMA, draw, on_circle, uniform_pair
from rtegrad._kernels.world import Vector, World, larger, load_vectors
from rtegrad._model.arrays import Array


@inlined
def direction_at(world: World, first: Lanes, second: Lanes) -> Vector:
    """The direction at unit coordinates, as in the model's velocity space."""
    if len(world.axes) == 1:
        return 2 * first - 1, broadcast(0.0), broadcast(0.0)
    if len(world.axes) == 2:
        cos, sin = on_circle(first)
        return cos, sin, broadcast(0.0)
    cos, sin = on_circle(second)
    radius = 2 * sqrt(first * (1 - first))
    return radius * cos, radius * sin, 2 * first - 1


@inlined
def deflection_at(world: World, first: Lanes, second: Lanes) -> Vector:
    return deflection_for(world, world.anisotropy, first, second)


@inlined
def deflection_for(world: World, g: Lanes, first: Lanes, second: Lanes) -> Vector:
    """A Henyey-Greenstein deflection: its parts along the old direction, and across it."""
    if len(world.axes) == 2:
        along, left = deflection_in_plane(g, on_circle(first))
        return along, left, broadcast(0.0)
    along = deflection_cosine(g, 2 * first - 1)
    across = sqrt(larger(1 - along * along, 0.0))
    cos, sin = on_circle(second)
    return along, across * cos, across * sin


@inlined
def deflection_in_plane(g: Lanes, uniform: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """The wrapped Cauchy law, which is a Moebius map of a uniform point on the circle."""
    cos, sin = uniform
    real, imaginary = 1 + g * cos, g * sin
    scale = 1 / (real * real + imaginary * imaginary)
    return ((1 + g * g) * cos + 2 * g) * scale, (1 - g * g) * sin * scale


@inlined
def deflection_cosine(g: Lanes, even: Lanes) -> Lanes:
    """The usual inversion of a uniform number in (-1, 1), rearranged so as not to divide by g."""
    scale = 1 / (1 + g * even)
    return scale * (even + g + scale * g * (1 - g * g) * (1 - even * even) / 2)


@inlined
def deflected(world: World, direction: Vector, deflection: Vector) -> Vector:
    if len(world.axes) == 1:
        x, (along, left, _) = direction[0], deflection
        return along * x + left * sqrt(larger(1 - x * x, 0.0)), broadcast(0.0), broadcast(0.0)
    return rotated(direction, deflection, len(world.axes) == 2)


@inlined
def rotated(direction: Vector, deflection: Vector, in_plane: bool) -> Vector:
    x, y, z = direction
    along, left, up = deflection
    if in_plane:
        x, y = along * x - left * y, along * y + left * x
    else:
        # This frame is continuous except on a small circle, so near directions stay near.
        sign = where(z > -0.95, like(z, 1.0), -1.0)
        outward = left * x + up * y
        lean = along - outward / (1 + sign * z)
        x, y, z = left + lean * x, up + lean * y, along * z - sign * outward
    unit = 1.5 - 0.5 * (x * x + y * y + z * z)  # keeps rounding from piling up
    return x * unit, y * unit, z * unit


@inlined
def turn_at(world: World, first: Lanes, second: Lanes) -> Vector:
    """The new direction itself where scattering is isotropic, or else a deflection."""
    if world.anisotropy == 0:
        return direction_at(world, first, second)
    return deflection_at(world, first, second)


@inlined
def turned(world: World, direction: Vector, turn: Vector) -> Vector:
    return turn if world.anisotropy == 0 else deflected(world, direction, turn)


@kernel
def scatter(world: World, key: np.uint64, anisotropies: Array, directions: Array) -> None:
    """Turn each direction, as a collision would."""
    for first in range(0, len(anisotropies), WIDTH):
        old, g = load_vectors(world, directions, first), load(anisotropies, first)
        turn, around = uniform_pair(draw(key + to_index(lane_numbers()) * GAMMA, first))
        new = deflected(world, old, deflection_for(world, g, turn, around))
        for axis in range(len(world.axes)):
            store(directions, axis * len(anisotropies) + first, new[axis])
