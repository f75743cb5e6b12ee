"""Telling the eigenvalues that are zero from those that are merely small."""

from __future__ import annotations

import math

import numpy as np

from ..._backends.entries import Spectrum
from ..matrix import Matrix

_CLEAR_GAP = 1e4  # between zero and the other eigenvalues, in units of the solver's rounding
_TYPICAL_SHARE = 0.25  # rounding typically stays under this share of its bound


def with_zeros(spectrum: Spectrum, matrix: Matrix) -> Spectrum:
    """Return the spectrum with the eigenvalues within the solver's rounding of zero set to zero.

    They count as exactly zero if they scatter round zero as mere rounding does, while all others,
    and all rows that are not zero, are far larger. Otherwise their error bounds are doubled. Every
    bound then grows by the matrix's `perturbation`.
    """
    (eigenvalues, errors, resolutions), (centres, radii) = spectrum, matrix.stored[1]
    # One of the wrong sign for a semidefinite matrix may be as far out as the worst case.
    sign = np.sign(eigenvalues[np.abs(eigenvalues).argmax()])
    null = (-errors <= sign * eigenvalues) & (sign * eigenvalues <= resolutions) & (errors > 0)
    if null.any():
        shares = eigenvalues[null] / resolutions[null]
        scattered = np.median(np.abs(shares)) <= _TYPICAL_SHARE
        centred = abs(shares.sum()) <= max(_TYPICAL_SHARE * len(shares) ** 0.5, 2)
        rows = abs(centres) + radii
        least_row = float(np.where(rows > 0, rows, math.inf).min())
        others = np.append(np.abs(eigenvalues[~null]), least_row)
        apart = others[others > 0].min(initial=math.inf) > _CLEAR_GAP * resolutions[null].max()
        errors = np.where(null, 0 if scattered and centred and apart else 2 * errors, errors)
    return Spectrum(np.where(null, 0, eigenvalues), errors + matrix.perturbation, resolutions)
