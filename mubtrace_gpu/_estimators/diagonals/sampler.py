"""Samples of a split's diagonal from probes, and its exact entries from unit vectors."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._backends.interface import Array
from ..._backends.reductions import reduced
from ..._linalg.errors import require_finite
from ..._linalg.tall import projection
from ..._operators.base import Operator, double
from ..._probes import Probes
from ..._sampling.intervals import Interval, rounding
from ..._sampling.sampler import Sampler
from ..._sampling.tally import Tally
from .splits import Sides, Split

_BLOCKS = 8  # that are alive at once, while a split's sides are made
_APPROXIMATED = (
    "that is the error of f(A)x, which is a share of the largest entries: loosen rtol, or give an "
    "atol if some are zero or far smaller"
)


class Deflated(NamedTuple):
    """Orthonormal columns Q, and what is known of LQ and RQ for each row."""

    basis: Array
    entries: Array  # the diagonal of LQ(RQ)†
    left: Array  # the length of LQ's row
    right: Array  # and of RQ's
    error: float  # a bound on the error of any row of LQ


class Found(NamedTuple):
    """Entries that were found without probes, and that stand in for their rows' samples."""

    rows: Array  # a mask
    values: Array
    errors: Array


@dataclass(eq=False)
class SplitSampler(Sampler):
    """A sampler of a split's diagonal.

    A probe x gives the sum over colour classes c of (Ly) ∘ conj(Ry), y = (I − QQ†)(x on c). A
    tally's `bias_bound_norm` is the root of the sum of its columns' squared errors.
    """

    probes: Probes
    split: Split
    deflated: Deflated | None = None
    colours: Array | None = None
    equal_samples: float = 0
    found: Found | None = None
    twins: Array | None = None  # for each row, the first that has the same entry and stands for it

    first, stride = 16, 8

    def __post_init__(self) -> None:
        super().__init__(self.probes)
        self.classes = 1 if self.colours is None else int(self.colours.max()) + 1
        self.basis = None if self.deflated is None else self.deflated.basis
        used = {"deflation": self.basis, "colours": self.colours, "walks": self.found}
        names = *self.split.names, *(name for name, part in used.items() if part is not None)
        self.method, self.plain_mean = "+".join(names) or "plain", not names
        self.bias_advice = _APPROXIMATED if self.split.adjustable else None
        self.offset = self.split.known + (0 if self.deflated is None else self.deflated.entries)

    def __getstate__(self) -> dict[str, Any]:
        """Return only what a worker needs to draw samples."""
        bare = {"deflated": None, "found": None, "twins": None, "offset": 0}
        return vars(self) | bare | {"split": _bare(self.split)}

    def blocks(self, operator: Operator) -> float:
        return _BLOCKS

    def matvecs(self, operator: Operator) -> float:
        return self.split.products * self.classes * self.columns(operator)

    def __call__(self, operator: Operator, start: int, stop: int) -> Tally:
        count = stop - start
        samples, error = 0, 0.0
        for colour in range(self.classes):
            X = operator.probes(self.probes.stream, start, count)
            if self.colours is not None:
                X *= operator.backend.to_device(self.colours)[:, None] == colour
            if self.basis is not None:
                X -= projection(self.basis, X)
            sides = self.split.sides(operator, X)
            samples = samples + self._fold(sides, count)
            error = math.hypot(error, self._error(sides))
        return dataclasses.replace(Tally.of(samples), bias_bound_norm=error).kept(operator)

    def _fold(self, sides: Sides, count: int) -> Array:
        terms = sides.terms()
        return double(self.probes.fold((terms.real if self.split.real else terms).T, count))

    def _error(self, sides: Sides) -> float:
        return self.probes.weight**0.5 * math.hypot(*np.ravel(sides.errors))

    def tally_of(self, sides: Sides, count: int) -> Tally:
        """Return the tally of `count` probes from their sides, without colouring."""
        tally = Tally.of(self._fold(sides, count))
        return dataclasses.replace(tally, bias_bound_norm=self._error(sides))

    def interval(self, tally: Tally, operator: Operator, confidence: float) -> Interval:
        return self.interval_and_truncation(tally, operator, confidence)[0]

    def interval_and_truncation(
        self, tally: Tally, operator: Operator, confidence: float
    ) -> tuple[Interval, Array]:
        """Return the interval, and the part of its bias bound that is the sides' truncation.

        By Cauchy and Schwarz, the errors' root mean square bounds what they add to a mean.
        """
        # The tally may have come from a worker, or have had no room beside the known diagonal.
        split, tally = self.split, tally.mapped(operator.backend.to_device)
        plain = super().interval(
            dataclasses.replace(tally, bias_bound_norm=0.0), operator, confidence
        )
        mean = abs(tally.total[:, 0] / tally.count)
        unit = (abs(plain.value) + tally.deviation) ** 0.5 if split.in_energy else 1
        error = unit * (tally.bias_bound_norm / tally.count**0.5 + split.bias)
        truncation = _entry_error(error, mean**0.5 if split.squares else 1 + 0 * mean, split)
        bias_bound = (
            plain.bias_bound
            + split.known_error
            + truncation
            + split.error * (mean + tally.deviation)
        )
        if deflation := self.deflated:
            bias_bound += (split.error + rounding(operator)) * deflation.left * deflation.right
            bias_bound += _entry_error(unit * deflation.error, deflation.right, split)
        with np.errstate(over="ignore"):
            value = plain.value * split.weights
            stderr, noise, bias_bound, truncation = (
                abs(split.weights) * part
                for part in (plain.stderr, plain.noise, bias_bound, truncation)
            )
        if found := self.found:
            value = np.where(found.rows, found.values, value)
            bias_bound = np.where(found.rows, found.errors, bias_bound)
            stderr, noise, truncation = (
                np.where(found.rows, 0, part) for part in (stderr, noise, truncation)
            )
        interval = Interval(value, stderr, noise, bias_bound, plain.warning)
        if (twins := self.twins) is None:
            return interval, truncation
        return interval.mapped(lambda part: part[twins]), truncation[twins]


def _entry_error(error: Any, right: Any, split: Split) -> Any:
    """Return a bound on the error of the inner product of a row of L with a row of R.

    `error` bounds the error of the left row, and `right` is the length of the right one.
    """
    return error * (2 * right + error) if split.squares else error * right


def _bare(split: Split) -> Split:
    """Return the split without its known part and weights, which a worker does not need."""
    return dataclasses.replace(split, known=0.0, weights=1.0, known_error=0.0)


class DiagonalEntries(NamedTuple):
    """Some rows' entries of the diagonal, with bounds on their errors, on the host."""

    rows: NDArray[np.intp]
    values: NDArray[Any]
    errors: NDArray[np.float64]
    sizes: NDArray[np.float64]  # the sums of their terms' sizes

    @classmethod
    def joined(cls, pieces: list[DiagonalEntries]) -> DiagonalEntries:
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))


class UnitVectors:
    """The Task of some rows' entries, each from its own unit vector.

    Rows in different connected components cannot affect each other, so they share a column.
    """

    def __init__(self, split: Split, rows: NDArray[np.intp], components: Any = None) -> None:
        """`rows` and `components`, a label for each row of the matrix, are on the host."""
        self._split, self._components = _bare(split), components
        columns = np.arange(len(rows))
        if components is not None:
            rows = rows[np.argsort(components[rows], kind="stable")]
            columns -= np.searchsorted(components[rows], components[rows])
        order = np.argsort(columns, kind="stable")
        self._rows, self._columns = rows[order], columns[order]
        self.count = int(columns.max()) + 1

    def blocks(self, operator: Operator) -> float:
        return _BLOCKS

    def columns(self, operator: Operator) -> int:
        return operator.reals_per_entry

    def __call__(self, operator: Operator, start: int, stop: int) -> DiagonalEntries:
        backend, split = operator.backend, self._split
        span = slice(*np.searchsorted(self._columns, [start, stop]))
        rows, columns = self._rows[span], self._columns[span] - start
        places = backend.to_device(rows), backend.to_device(columns)
        X = backend.zeros((operator.n, stop - start), operator.dtype)
        X[places] = 1
        sides = split.adjoint_sides(operator, X)
        terms = double(sides.terms())
        terms = terms.real if split.real else terms
        if self._components is None:
            entries, sizes = reduced(terms, "sum", 0), reduced(abs(terms), "sum", 0)
        else:
            # Storing the result saves the later batches a transfer.
            self._components = backend.to_device(self._components.astype(np.int64, copy=False))
            entries, sizes = (self._sums(part, places) for part in (terms, abs(terms)))
        entries, sizes = require_finite(backend.to_host(entries)), backend.to_host(sizes)
        errors = np.broadcast_to(sides.errors, stop - start)[columns]
        lengths = sizes**0.5 if split.squares else 1  # sides with errors have R = L or R = I
        if split.in_energy and not split.squares:
            errors = errors * (abs(entries) ** 0.5 + errors)
        errors = _entry_error(errors, lengths, split)
        return DiagonalEntries(
            rows, entries, errors + (split.error + rounding(operator)) * sizes, sizes
        )

    def _sums(self, terms: Array, places: tuple[Array, Array]) -> Array:
        """Return, for each unit vector, the sum of its column's terms over its own component."""
        if terms.dtype.kind == "c":
            real, imaginary = (self._sums(x, places) for x in (terms.real, terms.imag))
            return real + 1j * imaginary
        width = terms.shape[1]
        bins = self._components[:, None] * width + np.arange(width, like=terms)
        return np.bincount(bins.ravel(), terms.ravel())[bins[places]]
