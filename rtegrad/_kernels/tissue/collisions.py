"""New directions and depths. Only a collision moves a path's stream on, so a path's turns do not
depend on the cells, and two paths with one stream share their turns.
"""

from rtegrad._kernels.compiling import inlined
from rtegrad._kernels.scattering import deflection_cosine, deflection_in_plane, rotated
from rtegrad._kernels.simd.lanes import like, sqrt, where
from rtegrad._kernels.simd.memory import WIDE
from rtegrad._kernels.simd.single import exponential, next_bits, on_circle_at, signed_unit
from rtegrad._kernels.tissue import bank as rows
from rtegrad._kernels.tissue.bank import STREAM, Bank, get, get_vector, put, put_vector
from rtegrad._kernels.tissue.scene import Scene
from rtegrad._kernels.world import choose, larger


@inlined
def collide(scene: Scene, bank: Bank, low: int, high: int, is_steered: bool) -> None:
    """Turn the paths whose depth is used up, and give them a new one."""
    reals, words = bank.reals, bank.words
    for first in range(low, high, WIDE):
        a, b = get(words, STREAM, first), get(words, STREAM + 1, first)
        c, d = get(words, STREAM + 2, first), get(words, STREAM + 3, first)
        for_depth, state = next_bits((a, b, c, d))
        for_angle, state = next_bits(state)
        for_side, state = next_bits(state)
        depth = get(reals, rows.DEPTH, first)
        collides = depth == 0
        put(words, STREAM, first, where(collides, state[0], a))
        put(words, STREAM + 1, first, where(collides, state[1], b))
        put(words, STREAM + 2, first, where(collides, state[2], c))
        put(words, STREAM + 3, first, where(collides, state[3], d))
        put(words, rows.FOR_DEPTH, first, for_depth)
        put(words, rows.FOR_SIDE, first, for_side)
        put(reals, rows.DEFLECTION, first, like(depth, signed_unit(for_angle)))

    for first in range(low, high, WIDE):
        g, even = get(reals, rows.ANISOTROPY, first), get(reals, rows.DEFLECTION, first)
        cos, sin = on_circle_at(signed_unit(get(words, rows.FOR_SIDE, first)))
        cos, sin = like(g, cos), like(g, sin)
        if scene.dimension == 2:
            along = deflection_in_plane(g, (cos, sin))[0]
            cos, sin = where(even < 0, like(g, -1), 1), like(g, 0)
        else:
            along = deflection_cosine(g, even)
        if is_steered:
            fixed = get(reals, rows.FIXED_COSINE, first)
            along = where(fixed < 1, fixed, along)
            turn = where(get(reals, rows.DEPTH, first) == 0, 1 - g, 0)
            put(reals, rows.AGE, first, get(reals, rows.AGE, first) + turn)
        across = sqrt(larger(1 - along * along, 0))
        put_vector(reals, rows.DEFLECTION, first, (along, across * cos, across * sin))

    for first in range(low, high, WIDE):
        direction, depth = get_vector(reals, rows.DIRECTION, first), get(reals, rows.DEPTH, first)
        turned = rotated(direction, get_vector(reals, rows.DEFLECTION, first), scene.dimension == 2)
        put_vector(reals, rows.DIRECTION, first, choose(depth == 0, turned, direction))
        fresh = like(depth, exponential(get(words, rows.FOR_DEPTH, first)))
        put(reals, rows.DEPTH, first, where(depth == 0, fresh, depth))
