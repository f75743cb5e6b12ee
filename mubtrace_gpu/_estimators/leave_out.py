"""XTrace's samples (Epperly, Tropp and Webber, 2024), from a sketch's small matrices alone.

For any K = I − P and any μ that do not depend on the probe x,

    tr B = tr(B − KBK) + μ·tr K² + E[x†K(B − μ)Kx].

Each probe is tested against the P that projects on the images of all the others. Both columns of
a complex probe are left out together, as they are not independent. μ is the mean eigenvalue of
what remains: it does what the paper's normalisation does for Gaussian probes, for any family.

Leaving out two columns costs one dimension of the subspace. That shows only on a fast decay: with
the eigenvalues 0.7ⁱ, the error is 1.4 times that of matfree's XTrace on real probes.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._sampling.intervals import rounding
from .._sampling.tally import Tally
from .sketch import Sketch

_PAIRS = 512  # of probes, left out together; all pairs, in a sketch of up to 32 probes
_LEAST_GAPS = 4
_CAUTION = 2  # standard errors of the covariance


class _Terms(NamedTuple):
    """The parts of the formula, for each probe that is tested."""

    value: NDArray[Any]  # the sample, with μ = 0, less tr Q†BQ
    form: NDArray[Any]  # x†KBKx
    norm: NDArray[Any]  # x†K²x
    dimension: NDArray[Any]  # tr K²

    def sample(self, shift: Any) -> NDArray[Any]:
        return self.value + shift * (self.dimension - self.norm)

    def shift(self, axis: Any) -> Any:
        """Return μ as these probes estimate it. A least divisor bounds it if they see nothing."""
        least = np.maximum(self.dimension.mean(axis) / 2, 0.5)
        return self.form.mean(axis) / np.maximum(self.norm.mean(axis), least)


class LeaveOut:
    """A sketch in the singular basis of its images Y, where leaving probes out is cheap.

    P is Y(Y†Y + λ)⁻¹Y† with λ at the level of rounding. Unlike the exact projector, that is
    continuous in Y, so repeated probes and a B of low rank need no cases of their own.
    """

    def __init__(self, sketch: Sketch) -> None:
        projection = sketch.project()
        self._width, self._weight, self._count = sketch.width, sketch.probes.weight, sketch.count
        rank, columns = projection.images.shape
        self._outside = sketch.operator.n - rank
        self._scale = max(np.abs(projection.images).max(initial=0), np.finfo(np.float64).tiny)
        U, singular, Vh = np.linalg.svd(projection.images / self._scale)
        ridge = sketch.resolution * singular.max(initial=1)
        lengths = np.hypot(np.pad(singular, (0, columns - rank)), ridge)
        self._duals = (Vh / lengths[:, None]).T
        self._kept = singular / lengths[:rank]
        self._lost = (ridge / lengths[:rank]) ** 2  # K, with nothing left out

        Uh = U.conj().T
        H, W = Uh @ (projection.core / self._scale) @ U, Uh @ projection.probes
        R, T = Uh @ (projection.images / self._scale), Uh @ (projection.returns / self._scale)
        self._core, self._probes = H, W.T
        # With z the part of a probe outside the basis: Q†Bz, z†BQ, z†Bz and z†z.
        self._into, self._out_of = (R - H @ W).T, T.conj().T - W.conj().T @ H
        self._forms = (
            projection.forms / self._scale - _dots(W.T, R.T) - (self._out_of * W.T).sum(-1)
        )
        self._norms = projection.norms - _dots(W.T, W.T).real

        # Samples are differences of terms of this size, so it sets their rounding.
        size = np.abs(H.diagonal()).sum() + np.linalg.norm(R) * (self._weight / sketch.count) ** 0.5
        self.bias_bound = sketch.power * rounding(sketch.operator, 1) * size * self._scale
        self.bias_bound += sketch.cancellation * rank**0.5
        self.offset = real_within(np.trace(projection.core), self.bias_bound)
        self._singles = self._terms(np.arange(self._count)[:, None])

    def shift(self) -> Any:
        """Return μ for probes that are not in the sketch."""
        shift = self._singles.shift(None) * self._scale
        return real_within(shift, self.bias_bound / max(self._outside, 1))

    def tally(self, first: int) -> tuple[Tally, float]:
        """Return the tally of the samples from probe `first` on, less the offset, and a margin.

        The samples are correlated, so their spread alone is an error bar that runs low. With δᵢⱼ
        the change in sample i when probe j is left out too, their covariance is exactly
        E[δᵢⱼ·δⱼᵢ]. The tally's spread includes it. The margin is a further spread, for
        the interval alone, since that covariance is itself only estimated.
        """
        count = self._count - first
        tested = np.arange(count)
        gaps = np.arange(1, min(count // 2, max(_PAIRS // count, _LEAST_GAPS)) + 1)[:, None]
        after, before = (tested + gaps) % count, (tested - gaps) % count
        pairs = np.stack(np.broadcast_arrays(tested, after), axis=-1)
        single, double = _Terms(*(x[first:] for x in self._singles)), self._terms(first + pairs)

        # A probe's μ comes from its partners, with the probe itself left out.
        partners = (np.vstack([x[..., 1], x[gaps - 1, before, 0]]) for x in double)
        shifts = _Terms(*partners).shift(0)
        samples = single.sample(shifts[:, None])[:, 0]
        changes = samples[pairs] - double.sample(shifts[pairs])
        products = (changes[..., 0] * changes[..., 1].conj()).real
        likely = max(products.mean(), 0)
        high = likely + _CAUTION * products.std() / products.size**0.5
        # Where one probe more or less decides whether the range is caught, δ dwarfs the samples.
        likely = min(likely, samples.var(ddof=1))
        extra, margin = self._scale * np.sqrt(
            count * (count - 1) * np.array([likely, high - likely])
        )

        tally = Tally.of(
            real_within(samples * self._scale, self.bias_bound), count * self.bias_bound
        )
        norm = np.hypot(tally.norm, extra / len(tally.norm) ** 0.5)
        return dataclasses.replace(tally, norm=norm), margin

    def _terms(self, groups: NDArray[np.int64]) -> _Terms:
        """Return each probe's terms with its group left out. Groups lie along the last axis."""
        columns = groups[..., None] * self._width + np.arange(self._width)
        columns = columns.reshape(-1, groups.shape[-1] * self._width)
        H, lost, rank = self._core, self._lost, len(self._lost)

        def times_core(rows: NDArray[Any]) -> NDArray[Any]:
            return (rows.reshape(columns.size, rank) @ H.T).reshape(rows.shape)

        # Within the basis K = diag(lost) + MM†; M is stored as rows. The duals' entries span many
        # orders of magnitude, and Householder's QR keeps the small ones if the large come first.
        normals = np.linalg.qr(self._duals[columns][..., ::-1].mT)[0].mT[..., ::-1]
        M = normals[..., :rank] * self._kept
        HM, overlaps = times_core(M), M.conj() @ M.mT
        remainder = (
            H.diagonal() @ lost**2
            + _dots(M, HM * lost + times_core(M * lost)).sum(-1)
            + (M.conj() @ HM.mT * overlaps.mT).sum((-2, -1))
        )
        dimension = self._outside + lost @ lost
        dimension += 2 * _dots(M, M * lost).real.sum(-1) + np.square(abs(overlaps)).sum((-2, -1))

        w = self._probes[columns]
        v = w * lost + (w @ M.conj().mT) @ M
        form = self._forms[columns] + (self._out_of[columns] * v).sum(-1)
        form = form + _dots(v, self._into[columns] + times_core(v))
        norm = self._norms[columns] + _dots(v, v).real

        form, norm = (self._weight * x.reshape(*groups.shape, -1).sum(-1) for x in (form, norm))
        remainder, dimension = (x.reshape(*groups.shape[:-1], 1) for x in (remainder, dimension))
        return _Terms(form - remainder, form, norm, np.broadcast_to(dimension, groups.shape))


def _dots(X: NDArray[Any], Y: NDArray[Any]) -> NDArray[Any]:
    """Return x†y along the last axis."""
    return np.einsum("...i,...i->...", X.conj(), Y)


def real_within(values: Any, bias_bound: float) -> Any:
    """Return the values without imaginary parts within `bias_bound`, which are mere rounding."""
    noise = abs(values.imag) <= bias_bound
    return values.real if noise.all() else np.where(noise, values.real, values)[()]
