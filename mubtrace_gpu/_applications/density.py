"""The density of a Hermitian matrix's eigenvalues."""

from __future__ import annotations

import functools
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .. import _arguments
from .._estimate import Axis, Estimate
from .._estimators.question import Question
from .._linalg.bounds import spectral_bounds
from .._linalg.matrix import Matrix
from .._linalg.quadrature.smoothed import Smoothed
from .._mub import MUB
from .._sampling.intervals import tolerance_at
from .._sampling.run import Run
from .._sampling.settings import MAX_SAMPLES, Seed, Settings
from .devices import on_device_of_input
from .methods import by_best, for_density
from .spectral_runs import is_auto, with_hermitian


@dataclass(frozen=True, repr=False, eq=False)
class SpectralDensity(Estimate):
    """An Estimate whose value is the density on `grid`, and whose interval is its error band."""

    grid: NDArray[np.float64]
    bandwidth: float

    @property
    def density(self) -> NDArray[np.float64]:
        return self.value

    def _axis(self) -> Axis:
        return Axis(self.grid, "eigenvalue", "density")


@on_device_of_input
def spectral_density(
    A: Any,
    *,
    points: int | ArrayLike = 200,
    bandwidth: float | None = None,
    method: str = "auto",
    samples: int | None = None,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_samples: int = MAX_SAMPLES,
    probe: str | MUB = "mub",
    seed: Seed = None,
    backend: str = "auto",
    dtype: DTypeLike | None = None,
    progress: bool = False,
    client: Any = None,
) -> SpectralDensity:
    """Estimate the density of a Hermitian matrix's eigenvalues, smoothed by a Gaussian.

    The density integrates to 1. A and `method` are as for `trace_function`. The keywords from
    `samples` on are those of `trace`, but `rtol` is relative to the highest value on the grid.

    Args:
        points: The grid, or how many points to spread over the spectrum and four bandwidths on
            either side.
        bandwidth: The Gaussian's standard deviation. By default it is 1/100 of the spectrum's
            width, or up to 1/8 of it if `points` is a count below 109.

    Returns:
        An `Estimate` that also has `grid`, `bandwidth` and `density`, which is its `value`. Its
        interval holds the smoothed density at each point separately, and `plot()` draws both.

    >>> import numpy as np, mubtrace_gpu as mt
    >>> d = mt.spectral_density(np.diag([0.0, 0.0, 1.0, 3.0]), points=[0, 1, 2], bandwidth=0.1)
    >>> d.density.round(2).tolist()
    [1.99, 1.0, 0.0]
    """
    settings = Settings.from_call(locals())
    auto = is_auto(method)
    if isinstance(points, numbers.Number):
        count, grid = _arguments.integer("points", points, 2), None
    else:
        count, grid = 200, _arguments.reals("points", points)
    if bandwidth is not None and _arguments.non_negative("bandwidth", bandwidth) == 0:
        raise ValueError("bandwidth must be positive, got 0")
    work = functools.partial(_density, auto=auto, count=count, grid=grid, bandwidth=bandwidth)
    return with_hermitian(A, settings, work)


def _density(
    run: Run,
    matrix: Matrix,
    auto: bool,
    count: int,
    grid: NDArray[np.float64] | None,
    bandwidth: float | None,
) -> SpectralDensity:
    if grid is None or bandwidth is None:
        low, high, width = _extent(matrix)
    else:  # its order of magnitude is then enough, and takes no products
        width = 4 * matrix.scale
    bandwidth = float(bandwidth or width / min(max(count - 9, 8), 100))
    if grid is None:
        grid = np.linspace(low - 4 * bandwidth, high + 4 * bandwidth, count)
        grid.flags.writeable = False
    integrand = Smoothed(grid, bandwidth, matrix.properties.rows, run.settings.rtol)
    # Where the grid misses the spectrum, one eigenvalue's far tail is all there is to resolve.
    tolerance = functools.partial(_tolerance, faint=1e-3 / width)
    question = Question(integrand, auto, tolerance=tolerance, suits_single=matrix.in_single_range)
    estimate = by_best(run, for_density(run, matrix, question))
    return SpectralDensity(**vars(estimate), grid=grid, bandwidth=bandwidth)


def _tolerance(value: Any, settings: Settings, faint: float) -> Any:
    """Return the half-width that is allowed at every point, for a density with these values."""
    return tolerance_at(max(value.max(), faint), settings)


def _extent(matrix: Matrix) -> tuple[float, float, float]:
    """Return bounds on the spectrum, and its width or else its single eigenvalue's size."""
    for bounds in spectral_bounds(matrix.operator, matrix.scale, matrix.perturbation):
        (least, most), (low, high) = bounds.ends, bounds.enclosure
        if high - low <= 1.02 * (most - least) + 4 * bounds.backward_error:
            break
    single = most - least <= 16 * bounds.backward_error
    return (least, most, abs(most) or 1.0) if single else (low, high, high - low)
