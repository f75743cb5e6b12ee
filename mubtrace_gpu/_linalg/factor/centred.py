"""The diagonal of a pseudo-inverse, from a factor of the grounded matrix M.

Its entry i is (eᵢ − π)ᵀZ(eᵢ − π) = Zᵢᵢ − 2(Zπ)ᵢ + πᵀZπ, with Z = M⁻¹ and shares π that sum to 1 on
i's component. The terms cancel if the ground is far from most rows. They do not if it is tied to
the row whose entry is least: by the triangle inequality, none is then far above the entry itself.
"""

from __future__ import annotations

import numpy as np

from ..._backends.interface import Array
from ..grounded import Components
from .base import Bounded, BoundedFactor
from .cholesky import Factorisation, LaplacianCholesky

# A Laplacian is grounded anew if an entry's terms are so many times its size. That takes as long
# again, and on grids, road graphs and social networks the ratio was from 1 to 10.
_MOST_CANCELLATION = 100


def centred_diagonal(
    way: Factorisation, cholesky: BoundedFactor, components: Components, masses: Array | None = None
) -> Bounded:
    """Return the entries, for shares in proportion to the masses, or else equal ones."""
    components = components.mapped(cholesky.backend.to_device)
    column = cholesky.backend.ones((len(components.labels), 1))
    if masses is not None:
        column *= cholesky.backend.to_device(masses)[:, None]
    shares = column / components.spread(components.sums(column))
    found = _centred(cholesky, components, shares)
    if isinstance(way, LaplacianCholesky) and (found.size > _MOST_CANCELLATION * found.value).any():
        by_entry = np.lexsort((found.value, components.labels))
        roots = by_entry[np.cumsum(components.sizes) - components.sizes]
        ties = np.zeros(len(shares))
        ties[roots] = cholesky.matrix.diagonal[roots]
        if again := way.regrounded(cholesky, ties):
            found = _centred(again, components, shares)
    return found._replace(size=abs(found.value))


def _centred(cholesky: BoundedFactor, components: Components, shares: Array) -> Bounded:
    """Return the entries, with Zᵢᵢ + πᵀZπ as their sizes. That of a row of zeros is exactly 0."""
    diagonal, linked = cholesky.inverse_diagonal().value, components.spread(components.sizes > 1)
    with np.errstate(over="ignore", invalid="ignore"):
        means = cholesky.factor.solve(shares.astype(cholesky.factor.dtype)).real
        size = diagonal + components.spread(components.sums(shares * means))[:, 0]
        value, size = (size - 2 * means[:, 0]) * linked, size * linked
        return Bounded(value, 2 * cholesky.inverse_error * size, size)
