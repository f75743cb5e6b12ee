"""Running moments of samples, in constant memory, that merge across batches and workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.interface import Array
from .._backends.reductions import every, reduced
from .._linalg.errors import require_finite
from .._linalg.tall import beside
from .._operators.base import Operator

_HEAD = 1024  # samples that are kept for plots
TALLY_VECTORS = 24  # alive at once, while two tallies merge or give an interval


@dataclass(frozen=True)
class Tally:
    """The count, sum and central moments of samples, which may be numbers or arrays.

    The moments have a last axis of length 1, or (re, im) for complex samples. With d the deviations
    from the mean, norm = √Σd² and cubes = Σd³ / norm³. Unlike the sums themselves, these neither
    overflow nor vanish for samples of any finite size. Samples that are arrays may be on a device,
    and so then are their moments.
    """

    count: int
    total: NDArray[np.float64]
    norm: NDArray[np.float64]
    cubes: NDArray[np.float64]
    bias_bound: Any = 0.0  # the sum of bounds on each sample's own error, such as a quadrature's
    head: NDArray[Any] | None = None  # the first samples, if they are numbers, for plots
    bias_bound_norm: Any = 0.0  # the root of the sum of those bounds' squares, if they vary

    @classmethod
    def of(cls, samples: Array, bias_bound: Any = 0.0) -> Tally:
        """Return the tally of samples that lie along the first axis."""
        if samples.dtype.kind == "c":
            parts = np.stack([samples.real, samples.imag], axis=-1).astype(np.float64, copy=False)
        else:
            parts = samples[..., None].astype(np.float64, copy=False)
        total = require_finite(reduced(parts, "sum", 0))
        deviations = parts - total / len(parts)
        scale = reduced(np.abs(deviations), "max", 0)
        deviations = _ratio(deviations, scale)
        squares = deviations * deviations
        size = np.sqrt(reduced(squares, "sum", 0))
        cubes = _ratio(reduced(squares * deviations, "sum", 0), size**3)
        head = samples[:_HEAD] if samples.ndim == 1 else None
        return cls(len(parts), total, scale * size, cubes, bias_bound, head)

    def mapped(self, change: Callable[[Array], Array]) -> Tally:
        """Return the tally with `change` applied to each of its moments."""
        total, norm, cubes = map(change, (self.total, self.norm, self.cubes))
        return replace(self, total=total, norm=norm, cubes=cubes)

    def kept(self, operator: Operator) -> Tally:
        """Return the tally on the operator's backend if a merge fits there, or else on the host."""
        store = operator.backend.with_room(operator.n, TALLY_VECTORS * self.total.nbytes)
        return self.mapped(store.to_device)

    def __add__(self, other: Tally) -> Tally:
        """Return the tally of both sets of samples, by Pébay's merge of central moments."""
        # Free memory changes between batches, so only one of the two may have had room.
        other = other.mapped(lambda moment: beside(moment, self.total))
        a, b = self._promoted(other), other._promoted(self)
        count = a.count + b.count
        gap = b.total / b.count - a.total / a.count
        norm = np.hypot(np.hypot(a.norm, b.norm), gap * (a.count * b.count / count) ** 0.5)
        gap, left, right = (_ratio(x, norm) for x in (gap, a.norm, b.norm))
        cubes = a.cubes * left**3 + b.cubes * right**3
        cubes += gap**3 * (a.count * b.count * (a.count - b.count) / count**2)
        cubes += 3 * gap * (a.count * right**2 - b.count * left**2) / count
        head = a.head
        if head is not None and b.head is not None and len(head) < _HEAD:
            head = np.concatenate([head, b.head])[:_HEAD]
        total = require_finite(a.total + b.total)
        bias_bound_norm = np.hypot(a.bias_bound_norm, b.bias_bound_norm)
        return Tally(count, total, norm, cubes, a.bias_bound + b.bias_bound, head, bias_bound_norm)

    def _promoted(self, other: Tally) -> Tally:
        """Return this tally, made complex if the other is.

        A caller's function may return real values for one batch and complex ones for the next.
        """
        if self.total.shape[-1] >= other.total.shape[-1]:
            return self
        return self.mapped(lambda moment: np.concatenate([moment, 0 * moment], axis=-1))

    def sum(self, rounding: float) -> Any:
        """Return the samples' sum, as real if all imaginary parts are within this relative error.

        Each entry is judged by its own size, as its interval is.
        """
        size = abs(self.total) + self.norm * self.count**0.5
        if size.shape[-1] == 1 or every(size[..., 1] <= rounding * size[..., 0]):
            return self.total[..., 0][()]
        return (self.total[..., 0] + 1j * self.total[..., 1])[()]

    @property
    def _joint_norm(self) -> Any:
        """Return the norm of the real and imaginary parts together."""
        re, im = self.norm[..., 0], self.norm[..., -1]
        return re[()] if self.norm.shape[-1] == 1 else np.hypot(re, im)

    @property
    def deviation(self) -> Any:
        """Return the standard deviation of one sample."""
        return self._joint_norm / max(self.count - 1, 1) ** 0.5

    @property
    def bias_bound_deviation(self) -> Any:
        """Return the standard deviation of one sample's bias bound."""
        with np.errstate(over="ignore", invalid="ignore"):
            even = np.fmin(np.square(_ratio(self.bias_bound, self.bias_bound_norm)) / self.count, 1)
            return self.bias_bound_norm * np.sqrt((1 - even) / max(self.count - 1, 1))

    @property
    def skewness(self) -> Any:
        """Return the absolute skewness. Real and imaginary parts are weighted by their variance."""
        share = _ratio(self.norm, self._joint_norm[..., None]) ** 2
        return (abs(self.cubes) * share).sum(axis=-1) * self.count**0.5


def _ratio(a: Any, b: Any) -> Any:
    """Return a / b, or 0 where b is 0. There, a must be 0 too."""
    return a / (b + (b == 0))
