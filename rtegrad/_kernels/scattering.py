"""New directions.

A collision is split in two: drawing a turn, which knows nothing of the particle, and applying
it. Paths that share their turns stay close, which is what the coupled estimators live on.
"""

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.simd.lanes import Lanes, broadcast, sqrt, where
from rtegrad._kernels.simd.streams import on_circle
from rtegrad._kernels.world import Vector, World, larger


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
        # The wrapped Cauchy law is a Moebius map of the uniform one.
        cos, sin = on_circle(first)
        real, imaginary = 1 + g * cos, g * sin
        scale = 1 / (real * real + imaginary * imaginary)
        return ((1 + g * g) * cos + 2 * g) * scale, (1 - g * g) * sin * scale, broadcast(0.0)
    # The usual inversion, rearranged so that it does not divide by g.
    even = 2 * first - 1
    scale = 1 / (1 + g * even)
    along = scale * (even + g + scale * g * (1 - g * g) * (1 - even * even) / 2)
    across = sqrt(larger(1 - along * along, 0.0))
    cos, sin = on_circle(second)
    return along, across * cos, across * sin


@inlined
def deflected(world: World, direction: Vector, deflection: Vector) -> Vector:
    x, y, z = direction
    along, left, up = deflection
    if len(world.axes) == 1:
        return along * x + left * sqrt(larger(1 - x * x, 0.0)), broadcast(0.0), broadcast(0.0)
    if len(world.axes) == 2:
        x, y = along * x - left * y, along * y + left * x
    else:
        # This frame is continuous except on a small circle, so near directions stay near.
        sign = where(z > -0.95, 1.0, -1.0)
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
