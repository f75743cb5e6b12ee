"""The Chebyshev series of a smooth function, with a bound on the error of each degree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._backends.rounding import EPS
from .lanczos import Reals
from .quadrature.arbitrary import Arbitrary

_NODES = 2**9, 2**13  # tried in turn; the degree may reach half of them


_RESOLVED = 1e-9  # of g's largest value: what the whole series may miss


class Expansion(NamedTuple):
    interval: tuple[float, float]
    coefficients: Reals
    errors: Reals  # for each degree, with the rounding

    @classmethod
    def of(cls, g: Arbitrary, backward_error: float) -> Expansion | None:
        """None unless g is real and smooth. Products are those of a matrix within `blur` of A."""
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
            if (missed := float(abs(series - values / size).max())) <= _RESOLVED:
                tails = np.append(np.cumsum(abs(c[:0:-1]))[::-1], 0)
                # By Markov's inequality, the slope of term k is at most k².
                rounding = np.cumsum(abs(c) * (1 + np.arange(len(c)) ** 2)) * (
                    backward_error / half
                )
                return cls(g.interval, size * c, size * (tails + 2 * missed + rounding))
        return None

    def degree_for(self, error: float) -> int:
        """The least with no more than this error, or with about the least that there is."""
        return max(int((self.errors <= max(error, 1.5 * self.errors.min())).argmax()), 1)
