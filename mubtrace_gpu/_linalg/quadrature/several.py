"""Several of the caller's functions at once, which share the nodes of each Gauss rule."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..bounds import SpectralBounds
from ..lanczos import Jacobi, Reals
from .arbitrary import Arbitrary
from .integrands import Assessment, Integrand, Quadrature
from .moments import Rule

# On a chain of 14 spins at six temperatures, deflation by this power of the shares leaves up to 2.2
# times less variance than that by the noisiest function alone. The powers 1 and 8 leave more.
_SHARPNESS = 4


@dataclass(frozen=True)
class Several(Integrand):
    """An integrand with one output for each of these functions."""

    functions: tuple[Arbitrary, ...]

    fewest_steps, error_ratio = Arbitrary.fewest_steps, Arbitrary.error_ratio
    needs_bounds = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", (len(self.functions),))

    def __call__(self, x: Reals) -> NDArray[Any]:
        return np.stack([f(x) for f in self.functions], axis=-1)

    def sensitivity(self, x: Reals, values: NDArray[Any], backward_error: Any) -> Reals:
        pairs = zip(self.functions, np.moveaxis(values, -1, 0), strict=True)
        return np.stack([f.sensitivity(x, own, backward_error) for f, own in pairs], axis=-1)

    def assess(self, bounds: SpectralBounds) -> Assessment:
        functions, settled, warnings, faults, _ = zip(
            *(f.assess(bounds) for f in self.functions), strict=True
        )
        warning, fault = (next(filter(None, each), None) for each in (warnings, faults))
        return Assessment(Several(functions), all(settled), warning, fault)

    def footprint(self, steps: int) -> int:
        return max(f.footprint(steps) for f in self.functions)

    def rule_work(self, steps: float) -> float:
        return sum(f.rule_work(steps) for f in self.functions)

    def quadrature(self, T: Jacobi) -> Quadrature:
        rule = Rule.of(T)
        each = (f.by_rule(rule, T.ended) for f in self.functions)
        return Quadrature(*(np.stack(part, axis=-1) for part in zip(*each, strict=True)))

    def importance(self, nodes: Reals, weights: Reals, output: int) -> Reals:
        """Return a power of each node's largest share in the Frobenius norm of any f(A).

        One basis must serve all the functions, and not only the noisiest.
        """
        sizes = np.abs(self(nodes))
        sizes /= sizes.max(axis=(0, 1)) + 1e-308
        norms = np.sqrt(np.einsum("cm,cmk->k", weights, sizes**2))
        shares = (sizes / (norms + 1e-300)).max(axis=-1)
        return (shares / (shares.max() or 1)) ** _SHARPNESS
