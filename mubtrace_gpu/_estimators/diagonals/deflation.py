"""A pilot, and the subspace that it shows to be worth taking out of the sampling.

For orthonormal Q and y = (I − QQ†)x, the diagonal of LR† is that of LQ(RQ)† plus the mean of
(Ly) ∘ conj(Ry). As in XDiag (Epperly, Tropp and Webber, 2024), Q is the range of L on some probes,
and leaving each probe out in turn shows what that range is worth. Two things differ. Rows are
weighted, so that Q serves small entries as well as large ones. And the samples come from new
probes: they are then independent, which the interval of each entry needs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._backends.interface import Array
from ..._linalg.batches import in_batches
from ..._linalg.errors import require_finite
from ..._linalg.tall import adjoint, inner, left_singular_vectors, magnitude, projection
from ..._operators.base import Operator, double
from ..._sampling.intervals import Interval
from ..._sampling.settings import Settings
from ..._sampling.tally import Tally
from .forecasts import optimistic_tolerance
from .sampler import Deflated, SplitSampler
from .splits import Sides, Split, row_lengths

_SKETCH = 2  # the label of the sketch's stream of probes


def _in_batches(split: Split, operator: Operator, X: Array, *, adjoint: bool = False) -> Sides:
    """Return the split's sides of X, or its adjoint sides, computed in batches that fit."""
    apply = split.adjoint_sides if adjoint else split.sides

    def part(first: int, last: int) -> Sides:
        sides = apply(operator, np.ascontiguousarray(X[:, first:last], like=X))
        return sides._replace(errors=np.broadcast_to(sides.errors, last - first))

    size = operator.batch_columns(8) // operator.reals_per_entry
    lefts, rights, errors = zip(*in_batches(part, operator, range(X.shape[1]), size), strict=True)
    left = require_finite(np.concatenate(lefts, axis=1))
    right = left if split.squares else np.concatenate(rights, axis=1)
    return Sides(left, right, np.concatenate(errors))


@dataclass(frozen=True, eq=False)
class PilotBlock:
    """A few probes whose sides are kept, so that they can judge any basis without products."""

    operator: Operator
    settings: Settings
    sampler: SplitSampler
    count: int
    block: Array
    sides: Sides
    tally: Tally
    interval: Interval
    truncation: Array  # the part of the interval's bias bound that the errors of the sides cause

    @classmethod
    def of(
        cls, operator: Operator, settings: Settings, sampler: SplitSampler, count: int
    ) -> PilotBlock:
        """Return the pilot of the sampler's first `count` probes."""
        X = operator.probes(sampler.probes.stream, 0, count)
        sides = _in_batches(sampler.split, operator, X)
        return cls._from_sides(operator, settings, sampler, count, X, sides)

    @classmethod
    def _from_sides(
        cls,
        operator: Operator,
        settings: Settings,
        sampler: SplitSampler,
        count: int,
        block: Array,
        sides: Sides,
    ) -> PilotBlock:
        """Return the pilot with the tally and the interval that these sides give."""
        with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
            tally = sampler.tally_of(sides, count)
            interval, truncation = sampler.interval_and_truncation(
                tally, operator, settings.confidence
            )
        return cls(operator, settings, sampler, count, block, sides, tally, interval, truncation)

    def with_sampler(self, sampler: SplitSampler) -> PilotBlock:
        """Return the pilot as it looks to a sampler of the same sides."""
        arguments = sampler, self.count, self.block, self.sides
        return self._from_sides(self.operator, self.settings, *arguments)

    @property
    def rank(self) -> int:
        return 0 if self.sampler.basis is None else self.sampler.basis.shape[1]

    def row_weights(self) -> Array:
        """Return a weight for each row of L.

        The squares of a weighted row are proportional to its noise over its tolerance.
        """
        lengths = row_lengths(self.sides.left)
        if not self.sampler.split.has_adjoint:  # the range of L then stands in for that of L†
            return np.ones_like(lengths)
        with np.errstate(all="ignore"):
            shares = self.interval.stderr / optimistic_tolerance(self.interval, self.settings)
            weights = np.sqrt(shares) * (magnitude(lengths) / lengths)
        weights = np.where(np.isfinite(weights), weights, 0)
        return weights / magnitude(weights)

    def share_left(self, weights: Array) -> float:
        """Return the share of the weighted images' squares that deflation would leave.

        Each image is projected off the range of the others.
        """
        Y = double(self._without_shift(self.sides)) * weights[:, None]
        Y /= magnitude(Y)
        gram = inner(Y, Y)
        if not (total := np.trace(gram).real):
            return 1.0
        inverse = np.linalg.inv(gram + 1e-12 * total * np.eye(len(gram)))
        return float((1 / inverse.diagonal().real).sum() / total)

    def _without_shift(self, sides: Sides) -> Array:
        """Return LX − μRX for the μ that fits best, or LX itself if R is L.

        A multiple of I in L would only hide its range.
        """
        if self.sampler.split.squares:
            return sides.left
        left, right = (double(X) / magnitude(X) for X in sides[:2])
        squares = float((abs(right) ** 2).sum())
        return left - right * (complex((right.conj() * left).sum()).real / (squares or 1))

    def sketch(self, weights: Array, start: int, stop: int) -> Array:
        """Return (L − μR)† times these weighted probes of a separate stream, for the best μ."""
        operator = self.operator
        X = operator.probes(self.sampler.probes.fork(_SKETCH).stream, start, stop - start)
        X *= weights.astype(operator.precision)[:, None]
        return self._without_shift(_in_batches(self.sampler.split, operator, X, adjoint=True))

    def deflated_by(self, images: Array) -> PilotBlock:
        """Return the pilot with the images' range added to its basis, or itself if none is new."""
        operator, split, previous = self.operator, self.sampler.split, self.sampler.deflated
        Q = _new_directions(images, previous, operator)
        if not Q.shape[1]:
            return self
        more_accurate = split.more_accurate()
        sides = _in_batches(more_accurate, operator, Q)
        with np.errstate(over="ignore", invalid="ignore"):
            terms = double(sides.terms())
            entries = require_finite((terms.real if split.real else terms).sum(axis=1))
        error = math.hypot(*sides.errors) + more_accurate.bias
        new = Deflated(Q, entries, row_lengths(sides.left), row_lengths(sides.right), error)
        if previous:
            new = Deflated(
                np.concatenate([previous.basis, Q], axis=1),
                previous.entries + entries,
                np.hypot(previous.left, new.left),
                np.hypot(previous.right, new.right),
                math.hypot(previous.error, new.error),
            )
        parts = adjoint(Q) @ self.block
        left = self.sides.left - sides.left @ parts
        right = left if split.squares else self.sides.right - sides.right @ parts
        sampler, rest = replace(self.sampler, deflated=new), Sides(left, right, self.sides.errors)
        return self._from_sides(operator, self.settings, sampler, self.count, self.block, rest)


def _new_directions(images: Array, previous: Deflated | None, operator: Operator) -> Array:
    """Return an orthonormal basis of what the images add to the present basis.

    Weak directions are left out. They are rounding, which would differ from one backend to the
    next.
    """
    if images.dtype.kind == "c" and operator.reals_per_entry == 1:
        images = images.real + images.imag
    least = 10 * max(operator.eps, operator.measured_error) ** 0.5
    Y, basis = double(images) / magnitude(images), previous and double(previous.basis)
    for share in (least, 0.5):  # the second pass removes what rounding left of the first
        before = magnitude(Y)
        if basis is not None:
            Y -= projection(basis, Y)
        if (after := magnitude(Y)) <= least * before:
            return Y[:, :0]
        Y = left_singular_vectors(Y, min(max(share, least * before / after), 0.5))
        if not Y.shape[1]:
            break
    return np.ascontiguousarray(Y.astype(operator.dtype, copy=False), like=Y)
