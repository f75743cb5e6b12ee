"""Running moments of samples, in constant memory, that merge across batches and workers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends.interface import Array
from .._backends.places import every, library_of, on_host
from .._linalg.errors import require_finite

_HEAD = 1024
TALLY_VECTORS = 24  # alive at once, while two tallies merge or give an interval


@dataclass(frozen=True)
class Tally:
    """Samples may be numbers or arrays. A complex one is a last axis of (re, im).

    With d the deviations from the mean, spread = √Σd² and lean = Σd³ / spread³. Unlike the sums
    themselves, these neither overflow nor vanish for samples of any finite size. The tally of
    samples on a device stays there.
    """

    count: int
    total: NDArray[np.float64]
    spread: NDArray[np.float64]
    lean: NDArray[np.float64]
    bias_bound: Any = 0.0  # the sum of bounds on each sample's own error, such as a quadrature's
    head: NDArray[Any] | None = None  # the first samples, if they are numbers, for plots
    bias_bound_norm: Any = 0.0  # the root of the sum of those bounds' squares, if they vary

    @classmethod
    def of(cls, samples: Array, bias_bound: Any = 0.0) -> Tally:
        """Tally samples along the first axis."""
        xp = library_of(samples)
        if samples.dtype.kind == "c":
            parts = xp.stack([samples.real, samples.imag], axis=-1).astype(np.float64, copy=False)
        else:
            parts = samples[..., None].astype(np.float64, copy=False)
        total = require_finite(parts.sum(axis=0))
        deviations = parts - total / len(parts)
        scale = xp.abs(deviations).max(axis=0)
        deviations = _ratio(deviations, scale)
        squares = deviations * deviations
        size = xp.sqrt(squares.sum(axis=0))
        lean = _ratio((squares * deviations).sum(axis=0), size**3)
        head = samples[:_HEAD] if samples.ndim == 1 and xp is np else None
        return cls(len(parts), total, scale * size, lean, bias_bound, head)

    def on_host(self) -> Tally:
        total, spread, lean = map(on_host, (self.total, self.spread, self.lean))
        return replace(self, total=total, spread=spread, lean=lean)

    def __add__(self, other: Tally) -> Tally:
        """Pébay's merge of central moments."""
        a, b = self._like(other), other._like(self)
        count, xp = a.count + b.count, library_of(self.total)
        gap = b.total / b.count - a.total / a.count
        spread = xp.hypot(xp.hypot(a.spread, b.spread), gap * (a.count * b.count / count) ** 0.5)
        gap, left, right = (_ratio(x, spread) for x in (gap, a.spread, b.spread))
        lean = a.lean * left**3 + b.lean * right**3
        lean += gap**3 * (a.count * b.count * (a.count - b.count) / count**2)
        lean += 3 * gap * (a.count * right**2 - b.count * left**2) / count
        head = a.head
        if head is not None and b.head is not None and len(head) < _HEAD:
            head = np.concatenate([head, b.head])[:_HEAD]
        total = require_finite(a.total + b.total)
        bias_bound_norm = np.hypot(a.bias_bound_norm, b.bias_bound_norm)
        return Tally(count, total, spread, lean, a.bias_bound + b.bias_bound, head, bias_bound_norm)

    def _like(self, other: Tally) -> Tally:
        """Made complex if the other is: a caller's function may return either, batch by batch."""
        if self.total.shape[-1] >= other.total.shape[-1]:
            return self
        total, spread, lean = (
            np.concatenate([x, 0 * x], axis=-1) for x in (self.total, self.spread, self.lean)
        )
        return replace(self, total=total, spread=spread, lean=lean)

    def sum(self, rounding: float) -> Any:
        """The sum of the samples: real if each imaginary part is within this relative rounding.

        Each entry is judged by its own size, as its interval is.
        """
        size = abs(self.total) + self.spread * self.count**0.5
        if size.shape[-1] == 1 or every(size[..., 1] <= rounding * size[..., 0]):
            return self.total[..., 0][()]
        return (self.total[..., 0] + 1j * self.total[..., 1])[()]

    @property
    def _length(self) -> Any:
        """The spread of both parts together."""
        re, im = self.spread[..., 0], self.spread[..., -1]
        return re[()] if self.spread.shape[-1] == 1 else library_of(re).hypot(re, im)

    @property
    def deviation(self) -> Any:
        """The standard deviation of one sample."""
        return self._length / max(self.count - 1, 1) ** 0.5

    @property
    def bias_bound_deviation(self) -> Any:
        """The standard deviation of one sample's bound."""
        with np.errstate(over="ignore", invalid="ignore"):
            even = np.fmin(np.square(_ratio(self.bias_bound, self.bias_bound_norm)) / self.count, 1)
            return self.bias_bound_norm * np.sqrt((1 - even) / max(self.count - 1, 1))

    @property
    def skewness(self) -> Any:
        """The size of the samples' skewness. The parts of a complex one count by their variance."""
        share = _ratio(self.spread, self._length[..., None]) ** 2
        return (abs(self.lean) * share).sum(axis=-1) * self.count**0.5


def _ratio(a: Any, b: Any) -> Any:
    """a / b, where a is zero whenever b is."""
    return a / (b + (b == 0))
