"""The result of every estimator."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._plurals import counted


class ConvergenceWarning(UserWarning):
    """A call missed its tolerance, or has no interval that can be trusted.

    The message gives the cause and a remedy. An `Estimate` from such a call has converged=False. To
    make it an error, use warnings.simplefilter("error", ConvergenceWarning).
    """

    __module__ = "mubtrace_gpu"


class Axis(NamedTuple):
    """What the entries of an array value stand for, in a plot or a table."""

    points: Any
    name: str
    quantity: str
    logarithmic: bool = False


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A value with its error bar, and what it cost. float() of it gives a real value.

    Some results have further attributes, such as `labels`, which their functions describe. Results
    can be pickled and hashed, and two are equal if all their attributes are.

    Attributes:
        value: A Python number, or a read-only NumPy array.
        stderr: The value's standard error from sampling, which is 0 if nothing was sampled.
        interval: The pair (low, high), which holds the truth with probability `confidence`, and
            allows for rounding too. An array has an interval for each entry, and a complex value
            has opposite corners of a square. It is infinite if the samples support none.
        confidence: The probability that was asked for.
        converged: False if the tolerance was missed, or the samples support no interval.
        samples: How many probes were drawn, or how many wedges if the method is "wedges".
        matvecs: How many real vectors were multiplied by the matrix. A complex one counts as two.
        random_bits: How many random bits the probes consumed.
        seed: The seed that was used. Pass it again to repeat the run.
        method: The name of what was done, which is "exact" for an exact answer.
        backend: Where it was done. On a cluster these are the workers' backends, joined by "+".

    >>> import numpy as np, mubtrace_gpu as mt
    >>> e = mt.trace(np.eye(500) + 0.001, power=2, method="plain", seed=0)
    >>> round(float(e)), e.converged, e.samples
    (501, True, 32)
    """

    value: Any
    stderr: Any
    interval: tuple[Any, Any]
    confidence: float
    converged: bool
    samples: int
    matvecs: int
    random_bits: int
    seed: int
    method: str
    backend: str
    _history: Any = dataclasses.field(default=None, compare=False, kw_only=True)
    # The call that makes an estimate checks it by these two, which are those of its `Sampler`.
    _plain_mean: bool = dataclasses.field(default=False, compare=False, kw_only=True)
    _sketched: bool = dataclasses.field(default=False, compare=False, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_plain_mean", "_sketched")}

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        names = (field.name for field in dataclasses.fields(self) if field.compare)
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def __hash__(self) -> int:
        return hash((self.seed, self.samples, self.matvecs, self.method))

    def __float__(self) -> float:
        if np.ndim(self.value) or isinstance(self.value, complex):
            raise TypeError("this estimate is complex or an array, not one real number; use .value")
        return float(self.value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._headline()}, {self._account()})"

    def _axis(self) -> Axis:
        return Axis(np.arange(np.size(self.value)), "index", "value")

    def _drawn(self) -> str:
        return "wedge" if self.method == "wedges" else "probe"

    def _half_width(self) -> float:
        return max((self.interval[1] - self.value).real, (self.value - self.interval[0]).real)

    def _digits(self) -> int:
        """Return the significant digits of a number worth showing, given its interval."""
        half, size = self._half_width(), abs(self.value)
        if half == 0:
            return 15
        if half >= size:
            return 6
        exponent = math.floor(math.log10(size))
        digits = exponent - math.floor(math.log10(half)) + 3
        return min(max(digits, exponent + 1 if exponent < 15 else 0), 15)

    def _headline(self) -> str:
        if np.ndim(self.value):
            return counted(np.size(self.value), "value")
        text = (
            str(self.value) if isinstance(self.value, int) else f"{self.value:.{self._digits()}g}"
        )
        half = self._half_width()
        if self.method == "exact" and not half:
            return text
        bar = f"{half:.0f}" if 100 <= half < 1e12 else f"{half:.3g}"
        return f"{text} ± {bar} at {100 * self.confidence:g}%"

    def _account(self) -> str:
        account = f"method={self.method!r}, samples={self.samples}, backend={self.backend!r}"
        return account if self.converged else f"{account}, converged=False"

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes, ready for strict JSON.

        Arrays become lists, a complex number {"real": …, "imag": …}, and an infinity None.
        """
        names = (field.name for field in dataclasses.fields(self) if field.name[0] != "_")
        return {name: _plain(getattr(self, name)) for name in names}

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimate with its interval on `ax` or a new figure, and return the axes.

        It needs matplotlib. A sampled number is drawn against the number of samples.
        """
        from ._plots import plot_estimate

        return plot_estimate(self, ax)


@dataclass(frozen=True, repr=False, eq=False)
class LabelledEstimate(Estimate):
    """An Estimate with a value for each node, row or pair of nodes, and `labels` in that order."""

    labels: Any

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "labels": [_plain_label(label) for label in self.labels.tolist()]
        }


def labelled(estimate: Estimate, labels: Any) -> Estimate:
    """Return the estimate with these labels, which are on the host, or itself if they are None."""
    if labels is None:
        return estimate
    return LabelledEstimate(**vars(estimate), labels=frozen(labels))


def selected(estimate: Estimate, index: Any) -> Estimate:
    """Return the estimate of these entries of an array value. One integer gives Python numbers."""
    value, stderr, low, high = (
        frozen(part[index]) if np.ndim(index) else part[index].item()
        for part in (estimate.value, estimate.stderr, *estimate.interval)
    )
    return dataclasses.replace(
        estimate, value=value, stderr=stderr, interval=(low, high), _history=None
    )


def frozen(values: Any, *, copy: bool = True) -> Any:
    """Return an array that nothing can write to. Without `copy`, its memory must be unshared."""
    if isinstance(values, np.ndarray) and values.flags.owndata and not values.flags.writeable:
        return values
    array = np.array(values, copy=copy or None)
    array.flags.writeable = False
    return array


def _plain_label(label: Any) -> Any:
    """Return a node's label for JSON, as text if JSON has no such type."""
    if isinstance(label, tuple | list):
        return [_plain_label(part) for part in label]
    return _plain(label) if isinstance(label, int | float | str | np.number) else str(label)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return {"real": _plain(value.real), "imag": _plain(value.imag)}
    return None if isinstance(value, float) and not math.isfinite(value) else value


class History(NamedTuple):
    """How an estimate converged, for its plot: its first samples, then a few later tallies."""

    samples: int
    head: Any
    later: list[tuple[int, Any, Any]]  # samples, value, half-width
    offset: Any
    skewness: float
    bias_bound: Any
