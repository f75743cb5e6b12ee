"""The Lanczos sampler, which turns probes into samples of tr(W† f(A) W), where W is usually I."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backends.interface import Array
from ..._linalg.errors import require_finite
from ..._linalg.lanczos import Jacobi, Lanczos, Reals
from ..._linalg.lanczos_batches import LanczosBatches
from ..._linalg.preconditioners import Multiplier, Preconditioner
from ..._linalg.quadrature.integrands import Integrand
from ..._linalg.tall import centre, kept, projection
from ..._operators.base import Operator
from ..._probes import Probes
from ..._sampling.intervals import Interval, rounding, tolerance_at
from ..._sampling.outlook import Outlook
from ..._sampling.ratios import Ratio, RatioTally
from ..._sampling.sampler import Sampler
from ..._sampling.settings import Settings
from ..._sampling.tally import Tally
from ..polarisation import Polarisation
from . import controls

_ENTRIES_AT_ONCE = 2**21  # on the host, in one call of a quadrature


@dataclass(frozen=True)
class Problem:
    """The sum offset + tr(W† f(A) W) to sample.

    W may remove the mean, then weighs each row, and then may multiply by the preconditioner.
    """

    integrand: Integrand
    scale: float  # see Lanczos
    perturbation: float = 0.0  # see _linalg/matrix.py
    offset: Any = 0.0
    centred: bool = False
    root_masses: Array | None = None  # as in Question; they are a factor of the weights
    weights: Array | None = None
    means: Reals | None = None  # tr(W†(A / scale)^j W) from j = 0 to 2 or 4: the control variates
    diagonal: bool = False  # A is known to be diagonal, so equal samples are no accident
    tolerance: Callable[[Any, Settings], Any] = tolerance_at
    preconditioner: Preconditioner | None = None  # with it, A stands for GAG†
    name: str | None = None  # the preconditioner's, for a result's method
    preconditions_probes: bool = False  # whether G is a factor of W
    polarisation: Polarisation | None = None  # as in Question, and so is `ratio`
    ratio: bool = False

    def less(self, value: Any, moments: Reals) -> Problem:
        """Return the problem that remains once a part with this value and moments is known."""
        means = None if self.means is None else self.means - moments[: len(self.means)]
        return dataclasses.replace(self, offset=self.offset + value, means=means, diagonal=False)


class Forms(NamedTuple):
    """The quadratic forms x†f(A)x, with error bounds and moments. The first axis runs over x."""

    value: NDArray[Any]
    truncation: Reals
    rounding: Reals
    moments: Reals

    @classmethod
    def of(cls, T: Jacobi, integrand: Integrand) -> Forms:
        """Return the forms that the integrand's quadrature gives from these Jacobi matrices."""
        mass, moments = T.mass, T.moments()
        if not mass.any():
            zeros = np.zeros((len(mass), *integrand.shape))
            return cls(zeros, zeros, zeros, moments)
        T, size = T.without_gaps(), max(_ENTRIES_AT_ONCE // integrand.footprint(T.steps), 1)
        rules = [
            integrand.quadrature(T.columns(slice(i, i + size))) for i in range(0, len(mass), size)
        ]
        with np.errstate(over="ignore"):
            value, truncation, rounding_bound = (
                (np.concatenate(part).T * mass).T for part in zip(*rules, strict=True)
            )
        return cls(value, truncation, rounding_bound, moments)

    @classmethod
    def joined(cls, pieces: list[Forms]) -> Forms:
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    @classmethod
    def summed(cls, pieces: list[Forms]) -> Forms:
        return cls(*(np.sum(part, axis=0) for part in zip(*pieces, strict=True)))


class Summary(NamedTuple):
    """An estimate, the standard deviation of one sample, and the means of the error bounds."""

    value: Any
    deviation: Any
    truncation: Any
    rounding: Any


@dataclass(eq=False)
class LanczosSampler(Sampler):
    """A probe x gives the sum over colour classes c of y†f(A)y, with y = W(I − QQ†)(x on c).

    Without classes, y is made from the whole of x. `offset` holds the trace over Q's columns.
    """

    probes: Probes
    problem: Problem
    first: int
    steps: int = 0
    basis: Array | None = None  # Q
    colours: Array | None = None
    slopes: NDArray[Any] | None = None
    fixed_bias_bound: Any = 0.0  # a bound on the error of the offset
    equal_samples: float = 0
    earlier: int = 0
    _placed: dict[str, Any] = dataclasses.field(default_factory=dict, init=False)

    stride = 8

    def __post_init__(self) -> None:
        super().__init__(self.probes)
        self.offset = self.problem.offset
        self.equal_samples = np.inf if self.problem.diagonal else self.equal_samples
        self.effort = f"a probe takes {self.steps} Lanczos steps"
        used = {
            self.problem.name or "": self.problem.name,
            "controls": self.problem.means,
            "deflation": self.basis,
            "colours": self.colours,
        }
        self.method = "+".join(["lanczos", *(k for k, part in used.items() if part is not None)])

    def variant(self, label: int, **changes: Any) -> LanczosSampler:
        """Return a sampler with these changes, on probes independent of those that shaped them."""
        changes = {"equal_samples": 0, "earlier": 0, "slopes": None} | changes
        return dataclasses.replace(self, probes=self.probes.fork(label), **changes)

    @functools.cached_property
    def classes(self) -> int:
        return 1 if self.colours is None else int(self.colours.max()) + 1

    def blocks(self, operator: Operator) -> float:
        return 4

    def columns(self, operator: Operator) -> int:
        return super().columns(operator) * self.starts

    @property
    def starts(self) -> int:
        """Return the number of Lanczos recurrences for each column of a probe."""
        return self.problem.polarisation.starts if self.problem.polarisation else 1

    def matvecs(self, operator: Operator) -> float:
        return self.steps * self.classes * self.columns(operator) * operator.passes

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def _once(self, name: str, place: Callable[[], Any]) -> Any:
        """Return the result of `place`, which is computed once and kept under this name."""
        if name not in self._placed:
            self._placed[name] = place()
        return self._placed[name]

    def _preconditioned(self, operator: Operator) -> Operator:
        """Return the operator that Lanczos runs on, which is GAG† if there is a preconditioner."""
        if self.problem.preconditioner is None:
            return operator
        return self.problem.preconditioner.congruent(operator, self._multipliers(operator))

    def _multipliers(self, operator: Operator) -> tuple[Multiplier, Multiplier]:
        assert self.problem.preconditioner is not None
        return self._once("G", functools.partial(self.problem.preconditioner.multipliers, operator))

    def lanczos(self, operator: Operator, block: Array) -> Lanczos:
        """Return the recurrences that give the forms of this block's columns."""
        if self.problem.polarisation:
            block = self.problem.polarisation.block(operator, block)
        return Lanczos(
            self._preconditioned(operator), block, self.problem.scale, self.problem.perturbation
        )

    def lanczos_batches(self, operator: Operator, count: int) -> LanczosBatches:
        """Return the Lanczos recurrences of the first `count` probes, in batches that fit."""

        def start(first: int, last: int) -> Lanczos:
            return self.lanczos(operator, self.block(operator, first, last))

        return LanczosBatches(self._preconditioned(operator), start, count, self.columns(operator))

    def forms_of(self, T: Jacobi) -> Forms:
        """Return the forms of a block's columns, from the Jacobi matrices of their recurrences."""
        forms, polarisation = Forms.of(T, self.problem.integrand), self.problem.polarisation
        return Forms(*polarisation.combined(*forms, T.eps)) if polarisation else forms

    def weigh(self, operator: Operator, block: Array, *, adjoint: bool = False) -> Array:
        """Return WX, or W†X if `adjoint`. The block X is overwritten."""
        centred, roots = self.problem.centred, self.problem.root_masses
        if self.problem.preconditions_probes and adjoint:
            block = self._multipliers(operator)[1](block)
        if centred and not adjoint:
            centre(block, roots)
        if (W := self.problem.weights) is not None:
            there = operator.backend.to_device
            column = self._once("W", lambda: there(W.astype(operator.precision, copy=False)))
            block *= column[:, None]
        if self.problem.preconditions_probes and not adjoint:
            block = self._multipliers(operator)[0](block)
        return centre(block, roots) if centred and adjoint else block

    def block(self, operator: Operator, start: int, stop: int, colour: int = 0) -> Array:
        """Return the vectors y of the probes from `start` to `stop`, for one colour class."""
        backend, X = operator.backend, operator.probes(self.probes.stream, start, stop - start)
        if self.colours is not None:
            X *= self._once("colours", lambda: backend.to_device(self.colours))[:, None] == colour
        if self.basis is not None:
            X -= projection(self._once("Q", lambda: kept(self.basis, backend)), X)
        return self.weigh(operator, X)

    def forms(self, operator: Operator, start: int, stop: int) -> Forms:
        """Return the forms of these probes' columns, summed over the colour classes."""
        pieces = []
        for colour in range(self.classes):
            block = self.block(operator, start, stop, colour)
            T = self.lanczos(operator, block).advance(self.steps)
            del block
            pieces.append(self.forms_of(T))
        return Forms.summed(pieces)

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        return self._tally(self.forms(operator, start, stop), stop - start, self.slopes, operator)

    def fit(self, pilot: Forms, count: int, operator: Operator) -> tuple[LanczosSampler, Tally]:
        """Return the sampler with control variates fitted to the pilot, and the pilot's tally.

        In that tally, each probe has the slopes that were fitted to the others.
        """
        known = 0 if self.problem.means is None else len(self.problem.means)
        used = controls.usable_moments(known, count, len(pilot.value))
        if not used:
            return self, self._tally(pilot, count, None, operator)
        moments, values = pilot.moments[:, :used], pilot.value.reshape(len(pilot.value), -1)
        require_finite(values)
        slopes = controls.fit_slopes(moments, values, operator.eps)
        own = controls.leave_one_out(moments, values, count, operator.eps)
        return dataclasses.replace(self, slopes=slopes), self._tally(pilot, count, own, operator)

    def _tally(self, forms: Forms, count: int, slopes: Any, operator: Operator) -> Tally:
        with np.errstate(over="ignore", invalid="ignore"):
            samples = self.probes.fold(forms.value, count)
            bias_bound = self.probes.fold(forms.truncation + forms.rounding, count)
            if slopes is not None and self.problem.means is not None:
                used = slopes.shape[-2]
                moments = self.probes.fold(forms.moments[:, :used], count)[:, None]
                explained = (moments - self.problem.means[:used]) @ slopes
                samples = samples - explained.reshape(samples.shape)
                moved = controls.rounding_of(moments, slopes, operator.product_error)
                bias_bound += moved.reshape(bias_bound.shape)
            tally = Tally.of(samples, bias_bound.sum(axis=0))
            if self.problem.ratio:
                tally = RatioTally(**vars(tally), samples=samples)
            return dataclasses.replace(tally, bias_bound_norm=np.hypot.reduce(bias_bound, axis=0))

    def interval(self, tally: Tally, operator: Operator, confidence: float) -> Interval:
        sums = super().interval(tally, operator, confidence)
        sums = dataclasses.replace(sums, bias_bound=sums.bias_bound + self.fixed_bias_bound)
        if not isinstance(tally, RatioTally):
            return sums
        ratio, centred = Ratio(sums.value), copy.copy(self)
        centred.offset = ratio.value  # beside which the residuals may be mere rounding
        residuals = Sampler.interval(centred, ratio.residuals(tally), operator, confidence)
        return ratio.interval(tally, sums, residuals)

    def mean_errors(self, forms: Forms, count: int) -> list[Any]:
        """Return the mean bounds on truncation and on rounding, over these `count` probes."""
        return [self.probes.fold(part, count).mean(axis=0) for part in forms[1:3]]

    def summary(self, forms: Forms, tally: Tally, operator: Operator) -> Summary:
        """Return what a pilot with these forms and this tally shows of the answer."""
        value = self.offset + tally.sum(rounding(operator)) / tally.count
        errors = self.mean_errors(forms, tally.count)
        if not isinstance(tally, RatioTally):
            return Summary(value, tally.deviation, *errors)
        ratio = Ratio(value)
        return Summary(ratio.value, ratio.residuals(tally).deviation, *map(ratio.error, errors))

    def tolerance(self, value: Any, settings: Settings) -> Any:
        return self.problem.tolerance(value, settings)

    def outlook(self, interval: Interval, count: int, operator: Operator) -> Outlook:
        outlook = super().outlook(interval, count, operator)
        return dataclasses.replace(outlook, tolerance=self.problem.tolerance)


@dataclass(frozen=True)
class FormsTask:
    """The Task that returns the forms of a sampler's columns, not yet folded into samples."""

    sampler: LanczosSampler

    def blocks(self, operator: Operator) -> float:
        return self.sampler.blocks(operator)

    def columns(self, operator: Operator) -> int:
        return self.sampler.columns(operator)

    def __call__(self, operator: Operator, start: int, stop: int) -> Forms:
        return self.sampler.forms(operator, start, stop)
