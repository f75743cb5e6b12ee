"""Control variates: the first Lanczos steps give the moments x†A^j x, whose means are known.

A sample less slopes·(its moments − their means) is unbiased whenever the slopes do not depend on
that sample. So each pilot probe gets slopes fitted to the other pilot probes, and all later probes
get slopes fitted to the whole pilot.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._linalg.lanczos import Reals


def usable_moments(known: int, probes: int, columns: int) -> int:
    """Return how many of the known moments to fit to a pilot of this size.

    With too few columns, noisy slopes cost more than they gain.
    """
    return 0 if probes < 4 or columns < 8 else min(known, 3 if columns < 16 else 5)


def fit_slopes(moments: Reals, values: NDArray[Any], eps: float) -> NDArray[Any]:
    """Return the least-squares slopes of the values on the moments, as (…, moments, outputs).

    `moments` has the shape (…, columns, moments), and `values` (…, columns, outputs).

    A combination of moments that varies only by rounding gets no slope, which would amplify that.
    """
    powers, mean = np.arange(moments.shape[-1]), moments.mean(axis=-2, keepdims=True)
    mass = mean[..., :1] + 1e-300
    units = mass * np.maximum(mean[..., -1:] / mass, eps) ** (powers / powers[-1]) + 1e-300
    U, sizes, Vt = np.linalg.svd((moments - mean) / units, full_matrices=False)
    noise = max(4 * eps, 1e-11) * moments.shape[-2] ** 0.5
    inverses = 1 / np.maximum(sizes, noise)
    centred = values - values.mean(axis=-2, keepdims=True)
    projection = (sizes > noise)[..., None] * (U.mT @ centred)
    # Slopes that explain no more than chance would only add noise: shrink them by the F statistic.
    fitted = (sizes > noise).sum(axis=-1)[..., None, None]
    explained, left = (
        np.hypot.reduce(np.abs(part), axis=-2, keepdims=True)
        for part in (projection, centred - U @ projection)
    )
    chance = left * np.sqrt(2 * fitted / (moments.shape[-2] - 1 - fitted).clip(1))
    trust = 1 - (chance / np.maximum(np.maximum(explained, chance), 1e-308)) ** 2
    return Vt.mT @ (inverses[..., None] * projection * trust) / units.mT


def rounding_of(moments: Reals, slopes: NDArray[Any], product_error: float) -> Reals:
    """Return a bound on the rounding error that the control variates add to each sample.

    Rounding moves the nodes under the fitted polynomial, and the polynomial's terms cancel.
    """
    powers = np.arange(1, moments.shape[-1])
    mass = moments[..., :1] + 1e-300
    size = np.sqrt(moments[..., 2:3] / mass) if len(powers) > 1 else np.abs(moments[..., 1:]) / mass
    moved = (size * powers * moments[..., :-1]) @ slopes[..., 1:, :]
    return product_error * np.abs(moved) + 1e-14 * (np.abs(moments) @ np.abs(slopes))


def leave_one_out(moments: Reals, values: NDArray[Any], count: int, eps: float) -> NDArray[Any]:
    """Return slopes for each of `count` probes, fitted to the columns of all the others."""
    owner = np.arange(len(moments)) // (len(moments) // count)
    others = np.nonzero(owner != np.arange(count)[:, None])[1].reshape(count, -1)
    return fit_slopes(moments[others], values[others], eps)
