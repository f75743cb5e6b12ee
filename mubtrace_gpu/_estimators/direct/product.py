"""tr(B f(A)) from a dense eigendecomposition: it is Σ f(λ_k)·v_k†Bv_k."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._backends.entries import Spectrum
from ..._backends.resources import Placement, Resources
from ..._backends.rounding import SUM_ERROR
from ..._estimate import Estimate
from ..._linalg.dense_form import with_entries
from ..._linalg.errors import require_finite
from ..._linalg.factor.eigenvalues import (
    dense_entries,
    eigenpairs,
    eigenvalue_placement,
    orthogonality_error,
    spectrum_of,
    with_zeros,
)
from ..._linalg.lanczos import Reals
from ..._linalg.matrix import Matrix
from ..._linalg.tall import column_dots
from ..._plan.method import Alternatives, Method, Quote
from ..._sampling.run import Run
from ..direction import column_lengths
from ..question import Question

_PANEL = 256  # eigenvectors that B multiplies at once


class ProductByEigenvectors(Method):
    """The exact method for tr(B f(A)), and for its ratio to tr f(A)."""

    names = ("eigenvectors",)

    def __init__(self, matrix: Matrix, question: Question, resources: Resources) -> None:
        assert question.polarisation is not None
        self._matrix, self._question, self._B = matrix, question, question.polarisation.B
        self._diagonal = matrix.properties.is_diagonal and self._B.has_entries
        properties = replace(matrix.properties, is_diagonal=self._diagonal)
        self._placement: Placement = eigenvalue_placement(properties, resources, vectors=True)
        products = matrix.properties.rows * matrix.properties.reals_per_entry * (not self._diagonal)
        self._products = products * self._B.on(matrix.operator.backend).column_cost(resources.costs)

    def quote(self) -> Quote:
        return Quote(self._placement.cost + self._products, exact=True)

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        matrix = with_entries(self._matrix, self._placement, definite=False)
        (x, errors, resolutions), forms, lengths = self._in_eigenbasis(matrix)
        forms = forms.real if self._B.real else forms
        backward_error = resolutions.max() + matrix.perturbation
        f, B = self._question.integrand, self._B.on(self._matrix.operator.backend)
        values = f(x)
        moved = f.sensitivity(x, values, errors) if errors.any() else np.zeros(values.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            value, size = forms @ values, lengths @ abs(values)
            error = abs(forms) @ moved + SUM_ERROR * size
            if not self._diagonal:
                # A backward error E adds Σ f[λ_k, λ_l]·E_kl·v_l†Bv_k, whose signs are as if random.
                # No divided difference exceeds the largest between neighbours.
                shares = backward_error / (np.maximum(np.diff(x), backward_error) + 1e-300)
                steps = (abs(np.diff(values, axis=0)).T * shares).max(axis=-1, initial=0)
                error += steps * np.hypot.reduce(lengths)
                error += (orthogonality_error(len(x)) + B.product_error + B.measured_error) * size
            if self._question.ratio:
                total = abs(values).sum(axis=0)
                value, size = np.hstack([value, values.sum(axis=0)]), np.hstack([size, total])
                error = np.hstack([error, moved.sum(axis=0) + SUM_ERROR * total])
        return self._question.exact(run.ending_on(matrix.backend), value, error, size)

    def _in_eigenbasis(self, matrix: Matrix) -> tuple[Spectrum, Any, Reals]:
        """Return A's spectrum, and v†Bv and a bound on its size for each eigenvector v."""
        backend = self._matrix.operator.backend
        if self._diagonal:
            forms = require_finite(backend.to_host(self._B.on(backend).diagonal()))
            return spectrum_of(matrix), forms, abs(forms)
        spectrum, stack = eigenpairs(matrix, dense_entries(matrix)[None])
        vectors = stack[0]
        forms, lengths = [], []
        for first in range(0, len(vectors), _PANEL):
            V = np.ascontiguousarray(vectors[:, first : first + _PANEL], like=vectors)
            images = self._B.multiply(backend, V)
            forms.append(column_dots(V.astype(images.dtype, copy=False), images))
            lengths.append(column_lengths(images))
        return with_zeros(spectrum, matrix), np.concatenate(forms), np.concatenate(lengths)
