"""The Chebyshev series of a smooth function, with a bound on the error of each degree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backends.rounding import EPS
from .lanczos import Reals
from .quadrature.arbitrary import Arbitrary

_NODES = 2**9, 2**13  # numbers of nodes, tried in turn; the degree may reach half of them
_SERIES_TOLERANCE = 1e-9  # the error allowed in the whole series, relative to g's largest value


class Expansion(NamedTuple):
    """The Chebyshev series of a function g on an interval that holds the spectrum."""

    interval: tuple[float, float]
    coefficients: Reals
    errors: Reals  # a bound on the error of the series cut off at each degree, rounding included

    @classmethod
    def of(cls, g: Arbitrary, backward_error: float) -> Expansion | None:
        """Return the series of g, or None unless g is real and smooth.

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
            c = dct(at_nodes / size)[: count // 2] / count
            c[0] /= 2
            c = c[: np.flatnonzero(abs(c) > 2 * EPS).max(initial=0) + 2]
            # The table has g's narrow features, which the nodes may have stepped over.
            series = np.polynomial.chebyshev.chebval((points - middle) / half, c)
            if (missed := float(abs(series - values / size).max())) <= _SERIES_TOLERANCE:
                tails = np.append(np.cumsum(abs(c[:0:-1]))[::-1], 0)
                # By Markov's inequality, the slope of term k is at most k².
                rounding = np.cumsum(abs(c) * (1 + np.arange(len(c)) ** 2)) * (
                    backward_error / half
                )
                return cls(g.interval, size * c, size * (tails + 2 * missed + rounding))
        return None

    def degree_for(self, error: float) -> int:
        """Return the least degree that meets this error, or that nearly attains the least error."""
        return max(int((self.errors <= max(error, 1.5 * self.errors.min())).argmax()), 1)
