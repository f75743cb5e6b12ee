"""The spectral measure of a probe, smoothed by a Gaussian G, from its Jacobi matrix T.

Its mean over probes is the density of Lin, Saad and Yang (2016).

With g(z) = x†(z − A)⁻¹x / ‖x‖², Cauchy's formula on the lines Im z = ±y gives

    x†G(A − λ)x / ‖x‖² = −Im ∫ G(t + iy − λ)·g(t + iy) dt / π,

and the trapezoidal rule converges geometrically. g is a continued fraction in T's entries, of which
m Lanczos steps give the first m levels. Whatever the rest may be, g(z) then lies in a known disc
(Weyl's), so the same integral over the discs' radii bounds the error. That needs no bounds on the
spectrum, and no eigenvectors of T. It also shows when Lanczos has converged early, as it does if
a few outliers make the spectrum wide. Otherwise it takes about one step for each bandwidth in the
spectrum's width.

The rest of the fraction is taken to have constant entries: the square-root terminator of the
recursion method. Like the Gauss rule, that gives a positive measure with the probe's first 2m
moments. But for a continuous spectrum it lies near the disc's centre, where the Gauss rule lies on
the rim.
"""

from __future__ import annotations

import functools
import math
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backends import host_backend
from ..._backends.rounding import EPS
from ..lanczos import Jacobi, Reals
from .integrands import Accuracy, Integrand, Quadrature

# These are in bandwidths. G is exp(y²/2) times larger on the line, and the discs shrink as
# exp(−y·m / β), so this height needs the fewest steps for an error of 0.2% of the density. With
# this spacing and reach, the trapezoidal rule errs by less than the rounding of G's peak.
_HEIGHT, _SPACING, REACH = 3.5, 0.5, 9.5
# The shares of the tolerance that the quadrature may take, without and with a fixed sample count.
# Steps grow as √log(1 / share) and probes as (1 − share)⁻², so the first gives the fewest products.
_SHARE, _FIXED_SHARE = 0.05, 0.4
_FAINTEST = 1e-2  # of one eigenvalue's Gaussian; a lower density is resolved no better than this
# Lanczos on a small matrix soon loses orthogonality, and backends then differ by the quadrature's
# error. With a fixed sample count that is made this much smaller, for under twice the steps.
MANY_ROWS, _DEEPER = 2**14, 1e-5
_LEVEL_FLOPS = 0.5  # one level of the fraction at one node, in flops at the speed of NumPy's loops
_STEPS_A_ROW = 4  # about the most that Lanczos needs to find every eigenvalue, despite rounding


class _Contour(NamedTuple):
    """The trapezoidal rules of all the grid's points, which share their nodes."""

    nodes: Reals  # t
    weights: Any  # sparse, as (points, nodes); they give G's integral over its peak
    sizes: Any  # their absolute values
    slopes: Any  # the weights for (1 + u²)·G(u) / 2, which bounds |G′(u)| for a bandwidth of 1


@dataclass(eq=False)
class Smoothed(Integrand):
    """A Gaussian at each point of a grid, whose integral is 1 / `rows`."""

    grid: Reals
    bandwidth: float
    rows: int
    rtol: float

    smooth = worth_deflating = False
    has_noiseless_outputs = True
    fewest_steps, most_steps = 8, sys.maxsize

    def __post_init__(self) -> None:
        self.shape = self.grid.shape
        self.peak = 1 / (self.rows * self.bandwidth * math.sqrt(2 * math.pi))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_contour"}

    def __call__(self, x: Reals) -> Reals:
        with np.errstate(over="ignore"):
            return self.peak * np.exp(-0.5 * ((x[..., None] - self.grid) / self.bandwidth) ** 2)

    @functools.cached_property
    def _contour(self) -> _Contour:
        from scipy.sparse import csr_array

        # The spacing has 6 bits, so that its multiples are exact.
        mantissa, exponent = math.frexp(_SPACING * self.bandwidth)
        spacing = math.ldexp(math.floor(64 * mantissa), exponent - 6)
        reach = math.ceil(REACH * self.bandwidth / spacing)
        offsets, past = spacing * np.arange(-reach, reach + 1), np.fmod(self.grid, spacing)[:, None]
        nodes, places = np.unique(self.grid[:, None] - past + offsets, return_inverse=True)
        u = (offsets - past) / self.bandwidth + 1j * _HEIGHT
        weights = np.exp(-0.5 * u * u) * (spacing / self.bandwidth / -math.pi)
        pattern = places.ravel(), np.arange(0, u.size + 1, len(offsets))
        parts = weights, abs(weights), weights * (1 + u * u) / 2
        return _Contour(nodes, *(csr_array((part.ravel(), *pattern)) for part in parts))

    def quadrature(self, T: Jacobi) -> Quadrature:
        nodes, weights, sizes, slopes = self._contour
        with np.errstate(all="ignore"):
            g, radius = _resolvent(T, nodes, self.bandwidth)
            value, truncation = (weights @ g).imag, sizes @ radius
            # The fraction is exact for a T and a z that are off by some roundings, which differ
            # between nodes. Such a change moves g by at most its size times |Im g| / y.
            size = (abs(nodes)[:, None] + T.size * T.scale) / self.bandwidth
            summing = EPS * (1 + 4 * (sizes @ (abs(g) + size * abs(g.imag) / _HEIGHT)))
            growth = self.growth(T.backward_error * T.scale)
            rounding = summing + growth * (abs((slopes @ g).imag) + summing)
        # A bandwidth far below the rounding may overflow. No value or error exceeds G's peak.
        value, truncation = (np.nan_to_num(part).clip(0, 1) for part in (value, truncation))
        return Quadrature(
            *(self.peak * part.T for part in (value, truncation, np.fmin(rounding, 1)))
        )

    def steps_to_go(self, T: Jacobi, excess: float) -> int:
        """Return the further steps that divide the error by `excess`, in the middle of a band.

        The geometric mean of T's off-diagonal is a quarter of that band's width. Outliers hardly
        raise it.
        """
        latest = T.beta[T.steps // 2 :, ~T.ended]
        beta = math.exp(np.log(latest).mean()) * T.scale if latest.size else 0
        ahead = math.log(excess) * beta / (_HEIGHT * self.bandwidth)
        ahead = min(max(_STEPS_A_ROW * self.rows - T.steps, T.steps), ahead)
        stride = 2 + T.steps // 64  # so that the last bits of `excess` seldom matter
        return stride * (1 + int(ahead / stride))

    def growth(self, distance: Any) -> Any:
        """Return a bound on the change of G(u) over |u|·G(u), if an eigenvalue moves so far."""
        return np.expm1(REACH * distance / self.bandwidth) / REACH

    def goal(self, accuracy: Accuracy, steps: int) -> Reals:
        """Return the error to allow at each point.

        It is at most half of the standard error that Gaussian columns would have. So a single
        outlier is resolved too, which the tolerance would overlook but a logarithmic plot does not.
        """
        density, tolerance, _, columns, fixed = accuracy
        eigenvalues = np.maximum(density / self.peak, _FAINTEST)
        noise = self.peak * np.sqrt(math.sqrt(2) * eigenvalues / columns)
        if not fixed:
            return np.minimum(noise / 2, _SHARE * tolerance)
        goal = np.minimum(noise / 2, _FIXED_SHARE * tolerance)
        return goal * (_DEEPER if self.rows < MANY_ROWS else 1)

    def bears_rounding(self, T: Jacobi) -> bool:
        """Return whether T's rounding moves the Gaussians by little, beside the tolerance."""
        return bool(T.backward_error.max() * T.scale <= self.rtol / 5 * self.bandwidth)

    def rounding_warning(self, value: Reals, rounding: Reals) -> str | None:
        """Return a warning if the bound on rounding exceeds the density's highest value."""
        if rounding.max() <= max(value.max(), _FAINTEST * self.peak):
            return None
        return (
            "rounding makes the band wider than the density is high: the products do not resolve "
            f"a bandwidth of {self.bandwidth:.3g}, so give a wider one"
        )

    def footprint(self, steps: int) -> int:
        return 6 * len(self._contour.nodes) + len(self.grid)

    def rule_work(self, steps: float) -> float:
        window = 2 * REACH / _SPACING
        spanned = float(np.ptp(self.grid)) / self.bandwidth / _SPACING + window
        nodes = min(spanned, window * len(self.grid))
        return nodes * (_LEVEL_FLOPS * steps + 100) + 4 * window * len(self.grid)


def _resolvent(T: Jacobi, nodes: Reals, bandwidth: float) -> tuple[NDArray[Any], Reals]:
    """Return bandwidth·g on the line, and a bound on its error, each as (nodes, columns)."""
    unit = max(T.scale, 2.0 ** math.floor(math.log2(bandwidth)))  # so that no square overflows
    alpha, beta = T.alpha * (T.scale / unit), T.beta * (T.scale / unit)
    x, y = (nodes / unit).clip(-1e150, 1e150), _HEIGHT * (bandwidth / unit)
    gauss, weight, shift = host_backend().continued_fractions(alpha, beta, x, y)
    a, b = (part[T.steps // 2 :].mean(axis=0)[:, None] for part in (alpha, beta))
    z = x - a + 1j * y
    rest = 1 / ((z + np.sqrt(z - 2 * b) * np.sqrt(z + 2 * b)) / 2 - shift)
    # Any other terminator D has Im D ≥ y too, so 1 / (D − shift) is within r of −ir.
    r = 0.5 / (y - shift.imag)
    g, radius = gauss + weight * rest, abs(weight) * (abs(rest + 1j * r) + r)
    return g.T * (bandwidth / unit), radius.T * (bandwidth / unit)
