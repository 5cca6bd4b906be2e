"""How to solve a problem. The scenario's schema holds the defaults."""

from dataclasses import dataclass, field

from rtegrad._model.arrays import Array
from rtegrad._model.medium import Medium


@dataclass(frozen=True)
class Scheme:
    """The discretization of `fvm`."""

    order: int  # 1 to 5
    refine: int
    velocities: int


@dataclass(frozen=True)
class Solver:
    method: str
    particles: int
    runs: int
    seed: int
    tolerance: float | None
    max_seconds: float | None
    fvm: Scheme
    coarsen: int | None = None  # cells of the grid along each side of a Jacobian's
    similarity: bool | None = None  # False turns off the shortcut of `reciprocal`
    steps: int | None = None  # in time, of its fields; a fit sets them, and no scenario key does


@dataclass(frozen=True, eq=False)
class Truth:
    """The medium that simulated data come from; what `truth` leaves out is the start's."""

    medium: Medium
    noise: float
    particles: int | None  # None leaves the number to the cost of a path
    seed: int


@dataclass(frozen=True)
class Search:
    """The scenario's `optimize` part."""

    unknowns: tuple[str, ...]  # of "sigma" and "absorption", in that order
    goal: str  # "minimize" or "maximize"
    bounds: tuple[tuple[float, float], ...]  # a pair for each unknown; the upper may be inf
    iterations: int
    smoothing: float  # a length
    regularization: str  # "l2", "h1" or "tv"
    weight: float
    method: str | None = None  # None takes the best that the problem allows
    per_tissue: bool = False
    where: Array | None = field(
        default=None, compare=False
    )  # the cells that may change, if not all
