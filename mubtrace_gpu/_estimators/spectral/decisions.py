"""The planner's inputs and outputs. All of them are immutable, and none holds a matrix."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ..._backends.costs import Costs
from ..._backends.entries import SymbolicFactor
from ..._linalg.quadrature.integrands import Integrand
from ..._sampling.intervals import tolerance_at
from ..._sampling.settings import Settings


class Question(NamedTuple):
    """The sum that is wanted, which is offset + tr f(A).

    If `centred`, it is offset + tr(P f(A) P), where P removes the mean.
    """

    integrand: Integrand
    auto: bool  # whether the method may be chosen; if not, it is the plain mean
    offset: Any = 0.0
    tolerance: Callable[[Any, Settings], Any] = tolerance_at
    centred: bool = False  # only for the inverse


class Request(NamedTuple):
    """A question, with the caller's settings and the machine's costs and memory."""

    question: Question
    settings: Settings
    columns: int  # real columns in one probe
    costs: Costs
    memory: float  # bytes that a factorisation may take
    device_memory: float | None = None  # the same on the backend's device, if it has one
    factorise: bool = True  # if False, only Lanczos serves the caller
    inversion: float = 1  # the work of inverting a dense factor, in factorisations


class Action(enum.Enum):
    """The kinds of step. Each value is the name of its stage in the progress bar."""

    # Explorations, after which the plan is asked again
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
    """The precision, preconditioner and control variates with which Lanczos runs."""

    single: bool = False  # whether blocks are in single precision
    preconditioner: Literal["fsai", "nystrom"] | None = None
    size: int = 0  # the preconditioner's neighbours for each row, or its rank
    degree: int = 4  # the highest power of the matrix that serves as a control variate


class Stage(enum.Enum):
    """How far a pilot has come. It bounds the spectrum, iterates on its probes, and is ready."""

    BOUNDING = enum.auto()
    ITERATING = enum.auto()
    READY = enum.auto()
    NEEDS_DOUBLE = enum.auto()  # single precision cannot settle the question


@dataclass(frozen=True)
class PilotForecast:
    """The progress of one configuration's pilot, and the number of probes that it predicts."""

    configuration: Configuration
    stage: Stage
    bounds_steps: int = 0  # Lanczos steps taken for the spectral bounds
    steps: int = 0  # Lanczos steps for each probe
    count: int = 0  # probes in the pilot
    drawn: int = 0  # those probes, and the probes of the pilots that it refined
    needed: float = 0.0  # probes for the tolerance; infinite if none would do
    peak: float = 0.0  # one sample's standard deviation, as a share of the sum
    classes: int = 1  # colour classes that a probe is split into
    tried: frozenset[Action] = frozenset()  # refinements that are not to be tried again


class Blocks(NamedTuple):
    """The connected components, and the sums of their sizes' squares and cubes."""

    labels: Any
    squares: float
    cubes: float


@dataclass(frozen=True)
class Analysis:
    """The results of the explorations so far: symbolic factorisations, components and pilots."""

    band: SymbolicFactor | None = None
    reordered: bool = False
    fill: SymbolicFactor | None = None
    fill_work: float = 0.0  # the price of a new search for `fill`, if the last was given up
    blocks: Blocks | None = None
    forecasts: tuple[PilotForecast, ...] = ()


@dataclass(frozen=True)
class Step:
    """An exploration or a route, with its price and the parameters that it needs."""

    action: Action
    price: float = 0.0  # in nanoseconds
    configuration: Configuration = Configuration()  # noqa: RUF009 (it is a tuple)
    colours: int = 0
    most_flops: float = math.inf  # the most flops of a factor that is worth ordering for
    solve_price: float = 0.0  # nanoseconds to solve for a real column with a sparse factor
    on_host: bool = False  # the route cannot run on a device, or does not fit there
    # For sampling: the route to take after all, if as many more probes turn out to be needed.
    fallback: Step | None = None
    fallback_probes: float = math.inf
