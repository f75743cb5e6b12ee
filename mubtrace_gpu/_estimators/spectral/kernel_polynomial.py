"""The density of a large lattice by the kernel polynomial method, with the Gaussian as its kernel.

With B the matrix mapped to [−1, 1], m products give the 2m moments x†T_k(B)x, since
2·T_j·T_k = T_(j+k) + T_(j−k). The Gaussian's Chebyshev series then gives the sample. The interval
is Gershgorin's, so it is sure to hold the spectrum, and no moment exceeds ‖x‖².

That takes 1.5 times the steps of Lanczos, or far more if the discs are much wider than the bulk of
the spectrum. But a step can be made in one pass that waits for no sum, so that several share the
cache. `Costs.chebyshev_step` says what that gains.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass

import numpy as np

from ..._backends.costs import golden_shares
from ..._backends.interface import Csr
from ..._backends.rounding import EPS, product_error
from ..._estimate import Estimate
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Matrix, in_precision
from ..._linalg.quadrature.smoothed import MANY_ROWS, REACH, Smoothed
from ..._operators.base import Operator
from ..._plan.method import Alternatives, Method, Quote
from ..._plan.switch import allowed
from ..._probes import Probes
from ..._sampling.run import Run
from ..._sampling.sampler import Sampler
from ..._sampling.settings import Settings
from ..._sampling.tally import Tally
from ..question import Question

# The method is for rows of at most so many entries, which mostly lie within this share of n from
# the diagonal, and for discs that span at most so many standard deviations of the spectrum. Its
# gain on lattices of a million sites is in benchmarks/densities.py.
_SHORT_ROW, _NEAR, _DEVIATIONS = 16, 1 / 16, 6
_MORE_STEPS = 1.5  # its steps on such a matrix, over those of Lanczos
_FINEST_FOR_LANCZOS = 1 / 80  # of the discs' span; a wider Gaussian may gain from colouring
_ROUNDINGS = 24  # of a moment, in effect: its sums over 8 rows, doubled, and the vectors' own
# Many steps add up to this many roundings, times the root of the span in bandwidths. Equal 2 × 2
# blocks, which all round alike, reach a fifth of the bound at shifts of up to 100 half-widths.
_DRIFT = 0.6
_STEPS_AT_ONCE = 32


@dataclass(eq=False)
class MomentSampler(Sampler):
    """A probe x gives x†G(A − λ)x at each point λ, for a spectrum within `half` of `middle`."""

    probes: Probes
    question: Question
    gaussians: Smoothed
    middle: float
    half: float
    backward_error: float
    rounding: float  # at any point, relative to the density's height if all eigenvalues were equal
    steps: int

    method = "chebyshev"
    first = stride = 8

    def __post_init__(self) -> None:
        super().__init__(self.probes)
        self.effort = f"a probe takes {self.steps} steps at this bandwidth"

    def blocks(self, operator: Operator) -> float:
        return 3

    def matvecs(self, operator: Operator) -> float:
        return self.steps * self.columns(operator)

    def tolerance(self, value: Reals, settings: Settings) -> float:
        return self.question.tolerance(value, settings)

    def moments(self, operator: Operator, start: int, stop: int) -> Reals:
        """Return x†T_k(B)x for k from 0 to 2·steps, as (k, columns)."""
        backend, V = operator.backend, operator.probes(self.probes.stream, start, stop - start)
        P, a, b = backend.zeros(V.shape, V.dtype), 2 / self.half, -2 * self.middle / self.half
        mass = backend.to_host(backend.column_dots(V, V).real)
        sums = [operator.chebyshev(V, P, a / 2, b / 2, 1)]
        for done in range(1, self.steps, _STEPS_AT_ONCE):  # an even number keeps P the newer
            sums.append(operator.chebyshev(P, V, a, b, min(self.steps - done, _STEPS_AT_ONCE)))
        products = backend.to_host(np.concatenate(sums))
        return np.vstack([mass, *(2 * products - [products[0, 0], mass])])

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        from scipy.fft import dct, next_fast_len
        from scipy.sparse import csr_array

        G, moments = self.gaussians, self.moments(operator, start, stop)
        # These are the weights of a rule on Chebyshev's nodes that has the moments, and no others.
        count = next_fast_len(2 * len(moments))
        weights = dct(moments, 3, count, axis=0)[::-1] / count
        nodes = -self.half * np.cos(np.pi * (np.arange(count) + 0.5) / count)
        points, reach = G.grid - self.middle, REACH * G.bandwidth
        first, last = np.searchsorted(nodes, [points - reach, points + reach])
        indptr = np.append(0, np.cumsum(sizes := last - first))
        near = np.arange(indptr[-1]) + np.repeat(first - indptr[:-1], sizes)
        squares = ((nodes[near] - np.repeat(points, sizes)) / G.bandwidth) ** 2
        heights = G.peak * np.exp(-squares / 2)
        value, slope = (
            csr_array((part, near, indptr), (len(points), count)) @ weights
            for part in (heights, heights * (1 + squares) / 2)
        )
        relative = truncation(2 * self.steps, G.bandwidth / self.half) + self.rounding
        error = G.peak * relative * moments[0]
        error = error + G.growth(self.backward_error) * (abs(slope) + error)
        samples, errors = (self.probes.fold(part.T, stop - start) for part in (value, error))
        return Tally.of(samples.clip(0), errors.sum(axis=0))


def truncation(degree: int, bandwidth: float) -> float:
    """Return a bound on Σ|c_k| past this degree, for any Gaussian of height 1 on [−1, 1].

    |c_k| is at most exp(−ks)·2/π times the integral of |G(cos(θ + is))| over θ from 0 to π. Its two
    terms here are for sin θ over and under 1/2.
    """
    s = min(degree * bandwidth**2, 1)
    growth, decay = (math.sinh(s) / bandwidth) ** 2 / 2, degree * s
    middle = 2 * bandwidth * math.sqrt(2 * math.pi) * math.exp(growth - decay)
    return 2 / math.pi * (middle + math.pi / 3 * math.exp(growth / 4 - decay)) / math.expm1(s)


class KernelPolynomial(Method):
    """The sampling method for the density of a lattice."""

    names = ("sampling",)

    def __init__(self, run: Run, matrix: Matrix, sampler: MomentSampler) -> None:
        self._matrix, self._sampler = matrix, sampler
        self._probes = run.settings.samples or sampler.first
        step = matrix.properties.product_cost(run.costs, sampler.first * run.probe_columns)
        self._probe_cost = sampler.steps * step / sampler.first

    @classmethod
    def of(cls, run: Run, matrix: Matrix, question: Question, *, single: bool) -> Method | None:
        """Return the method, or None if Lanczos is better. `single` asks for single precision."""
        G, settings, properties = question.integrand, run.settings, matrix.properties
        assert isinstance(G, Smoothed)
        gains = _MORE_STEPS * run.costs.chebyshev_step < 1
        if not (question.auto and gains and allowed("chebyshev") and _is_lattice(matrix)):
            return None
        centres, radii = matrix.entries_and_discs[1]
        low, high = float((centres - radii).min()), float((centres + radii).max())
        span, mean = high - low, float((centres / matrix.scale).mean())
        deviation = matrix.scale * max(float(matrix.row_squares().mean()) - mean**2, 0) ** 0.5
        if not G.bandwidth / _FINEST_FOR_LANCZOS <= span <= _DEVIATIONS * deviation:
            return None
        height = G.peak * properties.rows  # that of the density if all eigenvalues were equal
        # Each step rounds anew, which no fixed change of A explains, and so weight strays to points
        # with no eigenvalue. Av rounds in proportion to A, however narrow its spectrum is.
        roundings = max(_ROUNDINGS, _DRIFT * math.sqrt(span / G.bandwidth))
        roundings *= max(-low, high) / (span / 2)
        for precision in map(np.dtype, ["float32"] * single + ["float64"]):
            eps = float(np.finfo(precision).eps)
            moved = 2 * product_error(matrix.operator.terms, eps) * max(-low, high)
            moved += matrix.perturbation
            error = moved / G.bandwidth + roundings * eps * height * span
            if error <= settings.rtol / 2:
                break
            if precision == settings.precision or eps == EPS:
                return None
        # The series is to resolve one eigenvalue, and to meet the least tolerance of any grid.
        least = question.tolerance(np.zeros(1), settings) / height
        goal = max(min(0.01 / properties.rows, 0.4 * least), _ROUNDINGS * eps / 4)
        half = span / 2 + 2 * moved
        width = G.bandwidth / half
        candidates = range(1, math.ceil(8 / width))
        steps = 1 + bisect.bisect(candidates, False, key=lambda m: truncation(2 * m, width) <= goal)
        probes, middle = settings.probes(properties.rows), low / 2 + high / 2
        sampler = MomentSampler(probes, question, G, middle, half, moved, roundings * eps, steps)
        return cls(run, in_precision(matrix, precision), sampler)

    def quote(self) -> Quote:
        return Quote(self._probes * self._probe_cost)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        run = run.on(self._matrix.operator, run.samples)
        return run.sample(self._sampler, alternatives.shortcut(run, self._probe_cost))


def _is_lattice(matrix: Matrix) -> bool:
    """Return whether a matrix is large, with short rows whose entries are near the diagonal.

    The corners count as near, for periodic boundaries. A sample of the entries decides.
    """
    properties, n = matrix.properties, matrix.properties.rows
    if properties.form != "sparse" or properties.is_diagonal:
        return False
    if n < MANY_ROWS or properties.nnz > _SHORT_ROW * n:
        return False
    A, backend = matrix.sparse.content, matrix.backend
    assert isinstance(A, Csr)
    places = backend.to_device((golden_shares(np.arange(256)) * A.nnz).astype(A.indptr.dtype))
    apart = abs(backend.to_host(A.indices[places] - np.searchsorted(A.indptr, places, "right")))
    return bool(np.mean(np.minimum(apart, n - apart) <= _NEAR * n) >= 0.95)
