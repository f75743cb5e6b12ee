"""What the plan is told, and what it answers. All of it is immutable, and none holds a matrix."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ..._backends.costs import Costs
from ..._backends.entries import Elimination
from ..._linalg.quadrature.integrands import Integrand
from ..._sampling.intervals import tolerance_at
from ..._sampling.settings import Settings


class Question(NamedTuple):
    """The answer is offset + tr f(A); or if `centred`, with P f(A) P, where P removes the mean."""

    integrand: Integrand
    auto: bool  # or else the plain mean
    offset: Any = 0.0
    tolerance: Callable[[Any, Settings], Any] = tolerance_at
    centred: bool = False  # only for the inverse


class Request(NamedTuple):
    question: Question
    settings: Settings
    columns: int  # real ones, for a probe
    costs: Costs
    memory: float  # bytes that a factorisation may take
    device_memory: float | None = None  # the same on the backend's device, if it has one
    factorise: bool = True  # or else only Lanczos serves the caller
    inversion: float = 1  # the work with a dense factor, if by solves, in factorisations


class Action(enum.Enum):
    """Each value names its stage in the progress bar."""

    # Looks, after which the plan is asked again
    REORDER = "reordering"
    FILL = "ordering by degree"
    SPLIT = "finding components"
    PILOT = "pilot"
    DEFLATE = "deflating"
    COLOUR = "colouring"
    # Routes
    EIGENVALUES = "eigenvalues"
    BLOCKS = "eigenvalues of components"
    DENSE = "dense factorisation"
    BAND = "band factorisation"
    SPARSE = "sparse factorisation"
    LANCZOS = "sampling"


class Configuration(NamedTuple):
    """The form of the matrix that Lanczos runs on."""

    single: bool = False  # precision
    preconditioner: Literal["fsai", "nystrom"] | None = None
    size: int = 0  # of that: neighbours of a row, or rank
    degree: int = 4  # the most, of the polynomial whose trace is known


class Stage(enum.Enum):
    BOUNDING = enum.auto()
    ITERATING = enum.auto()
    READY = enum.auto()
    NEEDS_DOUBLE = enum.auto()  # single precision cannot settle the question


@dataclass(frozen=True)
class PilotForecast:
    """How far the pilot of one setup has come, and what it foresees."""

    configuration: Configuration
    stage: Stage
    bounds_steps: int = 0  # the scout's depth
    steps: int = 0
    count: int = 0  # probes in the pilot
    drawn: int = 0  # with those of the pilots that it refined
    needed: float = 0.0  # probes for the tolerance; infinite if none would do
    peak: float = 0.0  # one sample's spread, as a share of the sum
    classes: int = 1  # of colour
    tried: frozenset[Action] = frozenset()  # refinements


class Blocks(NamedTuple):
    """The connected components, and the sums of their sizes' squares and cubes."""

    labels: Any
    squares: float
    cubes: float


@dataclass(frozen=True)
class Analysis:
    """What the looks have shown."""

    band: Elimination | None = None
    reordered: bool = False
    fill: Elimination | None = None
    fill_work: float = 0.0  # what a new search for one may take, if the last was given up
    blocks: Blocks | None = None
    forecasts: tuple[PilotForecast, ...] = ()


@dataclass(frozen=True)
class Step:
    action: Action
    price: float = 0.0  # in nanoseconds
    configuration: Configuration = Configuration()  # noqa: RUF009 (it is a tuple)
    colours: int = 0
    most_flops: float = math.inf  # of a factor that is worth ordering for
    solve_price: float = 0.0  # of a real column, with a sparse factor
    on_host: bool = False  # the route cannot run on a device, or does not fit there
    # For sampling: the route to take after all, if as many more probes turn out to be needed.
    fallback: Step | None = None
    fallback_probes: float = math.inf
