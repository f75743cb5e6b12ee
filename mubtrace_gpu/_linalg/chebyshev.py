"""Chebyshev series with bounds on their errors, and their products with blocks."""

from __future__ import annotations

import bisect
import math
from typing import NamedTuple

import numpy as np

from .._backends.interface import Array
from .._backends.rounding import EPS
from .._operators.base import Operator
from .lanczos import Reals
from .quadrature.arbitrary import Arbitrary

_NODES = 2**9, 2**13  # numbers of nodes, tried in turn; the degree may reach half of them
_SERIES_TOLERANCE = 1e-9  # the error allowed in the whole series, relative to g's largest value
# A root at the end of the interval, or a kink, leaves more. Its series is still of use to sample.
_ROUGH_TOLERANCE = 1e-3


class Expansion(NamedTuple):
    """The Chebyshev series of a function g on an interval that holds the spectrum."""

    interval: tuple[float, float]
    coefficients: Reals
    errors: Reals  # a bound on the error of the series cut off at each degree, rounding included
    smooth: bool  # whether the whole series is accurate enough for an exact answer

    @classmethod
    def of(cls, g: Arbitrary, backward_error: float) -> Expansion | None:
        """Return the series of g, or None unless g is real and a series comes close to it.

        Products are taken to be those of a matrix within `backward_error` of A. An interval that is
        not far wider than that also gives None.
        """
        from scipy.fft import dct

        low, high = g.interval
        middle, half = low / 2 + high / 2, high / 2 - low / 2
        if not half > 1e3 * backward_error:
            return None
        points, values = g.sampled(2)
        for count in _NODES:
            at_nodes = g.tolerant(middle + half * np.cos(np.pi * (np.arange(count) + 0.5) / count))
            if np.iscomplexobj(at_nodes) or not np.isfinite(at_nodes).all():
                return None
            size = float(abs(at_nodes).max()) or 1.0
            c, beyond = np.split(dct(at_nodes / size) / count, 2)
            c[0] /= 2
            c = c[: np.flatnonzero(abs(c) > 2 * EPS).max(initial=0) + 2]
            # The table has g's narrow features, which the nodes may have stepped over.
            missed = float(abs(_series_at((points - middle) / half, c) - values / size).max())
            if not (smooth := missed <= _SERIES_TOLERANCE):
                missed = max(missed, float(abs(beyond).sum()))
            if smooth or (count == _NODES[-1] and missed <= _ROUGH_TOLERANCE):
                tails = np.append(np.cumsum(abs(c[:0:-1]))[::-1], 0)
                # By Markov's inequality, the slope of term k is at most k².
                rounding = np.cumsum(abs(c) * (1 + np.arange(len(c)) ** 2)) * (
                    backward_error / half
                )
                return cls(g.interval, size * c, size * (tails + 2 * missed + rounding), smooth)
        return None

    def degree_for(self, error: float) -> int:
        """Return the least degree that meets this error, or that nearly attains the least error."""
        return max(int((self.errors <= max(error, 1.5 * self.errors.min())).argmax()), 1)


class InverseRoot(NamedTuple):
    """A Chebyshev series p for x^(−1/2), with |p(x)·√x − 1| ≤ `error` on a positive interval.

    The relative error of that series is nearly even, so no other of its degree does much better.
    """

    interval: tuple[float, float]
    coefficients: Reals
    error: float

    @staticmethod
    def degree_for(condition: float, error: float) -> float:
        """Return about the degree that is needed, if the interval's ends have this ratio."""
        return math.sqrt(condition) / 2 * max(math.log(0.3 / error), 1)

    @classmethod
    def of(cls, low: float, high: float, error: float) -> InverseRoot:
        """Return a series with at most this error. The ends are rounded outwards to a grid first.

        Their last bits, which differ between backends, then do not change the series.
        """
        from scipy.fft import dct

        low = 2 ** (math.floor(16 * math.log2(low) + 0.37) / 16 - 0.37 / 16)
        high = 2 ** (math.ceil(16 * math.log2(high) + 0.37) / 16 - 0.37 / 16)
        # The extrema of a polynomial of 16 times the degree show the error's within 1%.
        count = 2 ** math.ceil(math.log2(16 * (cls.degree_for(high / low, error) + 8)))
        roots = np.sqrt(low + (high - low) * np.cos(np.linspace(0, np.pi / 2, count + 1)) ** 2)
        c = dct(1 / roots, 1) / count

        def error_of(degree: int) -> float:
            values = dct(np.where(np.arange(count + 1) <= degree, c, 0), 1) / 2
            return 1.01 * float(abs(values * roots - 1).max())

        degree = bisect.bisect_left(range(count // 8), True, key=lambda k: error_of(k) <= error)
        return cls((low, high), np.append(c[0] / 2, c[1 : degree + 1]), error_of(degree))


def apply_series(
    operator: Operator, X: Array, interval: tuple[float, float], coefficients: Reals
) -> Array:
    """Return p(A)X in a new block, for the series p with these coefficients on this interval."""
    (low, high), backend = interval, operator.backend
    middle, half = low / 2 + high / 2, high / 2 - low / 2
    ones = backend.ones(X.shape[1])
    term, earlier, total = (backend.zeros(X.shape, operator.dtype) for _ in range(3))
    term += X
    backend.update(term, total, float(coefficients[0]) * ones)
    first, minus = (ones / half, ones * (-middle / half)), -ones
    later = 2 * first[0], 2 * first[1]
    for k, c in enumerate(coefficients[1:].tolist()):
        scale, shift = later if k else first
        operator.recur(term, earlier, scale, minus)
        backend.descend(term, earlier, total, shift, ones, c * ones)
        term, earlier = earlier, term
    return total


def _series_at(x: Reals, coefficients: Reals) -> Reals:
    """Return the series at points of [−1, 1], as the real part of Σ c_k·exp(ik·arccos x).

    With k split into a block and a place in it, the sum is a product of matrices. For 4,096 terms
    that takes a tenth of the time of Clenshaw's recurrence in NumPy.
    """
    width = math.isqrt(len(coefficients))
    blocks = np.pad(coefficients, (0, -len(coefficients) % width)).reshape(-1, width)
    angles = 1j * np.arccos(x.clip(-1, 1))[:, None]
    within = np.exp(angles * np.arange(width)) @ blocks.T
    return (within * np.exp(angles * (width * np.arange(len(blocks))))).real.sum(axis=1)
