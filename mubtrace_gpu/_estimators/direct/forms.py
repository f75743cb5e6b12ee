"""Quadratic forms of a pseudo-inverse, from a Cholesky factor of the grounded matrix M.

Resistances come from one pass of selected inversion, or from a forward substitution for each pair.
For the first, pairs that are no edges are added to M's pattern, as zeros. That suits those that add
little fill, such as all pairs with one node, and those that are so many that the fill is worth it.
On a 200² grid it is 8 times as fast as substitution for all pairs with one node, and 3.4 times as
slow for 2,000 random pairs.
"""

from __future__ import annotations

import functools
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._backends.interface import Backend
from ..._backends.resources import Resources
from ..._estimate import Estimate
from ..._linalg.factor.base import Bounded, BoundedFactor
from ..._linalg.factor.centred import centred_diagonal
from ..._linalg.factor.cholesky import (
    Factorisation,
    LaplacianCholesky,
    Work,
    factorisations,
    padded_factorisations,
)
from ..._linalg.factor.laplacian import selected_resistances, substituted_resistances
from ..._linalg.forms import Deviations, Differences
from ..._linalg.matrix import Matrix
from ..._plan.method import Alternatives, Method
from ..._sampling.run import Run
from ..forms.question import FormsQuestion
from .base import FactorMethod

_GATHERS = 8  # a pair's resistance from the columns of M⁻¹ costs so many selected entries


def exact_forms(matrix: Matrix, resources: Resources, question: FormsQuestion) -> list[Method]:
    """Return the exact methods for these forms."""
    ways, contrasts = factorisations(matrix, resources), question.contrasts
    if not isinstance(contrasts, Differences):
        return [CentredDiagonal(way, question) for way in ways]
    if contrasts.are_edges:
        return [SelectedResistances(way, question) for way in ways]
    ends = functools.partial(_ends, question, matrix.backend)
    padded = padded_factorisations(matrix, resources, len(contrasts), ends)
    return [
        *(SelectedResistances(way, question) for way in ways if not way.is_subtraction_free),
        *(SubstitutedResistances(way, question) for way in ways if way.is_subtraction_free),
        *(SelectedResistances(way, question) for way in padded),
    ]


def _ends(question: FormsQuestion, backend: Backend) -> tuple[NDArray[Any], NDArray[Any]]:
    assert isinstance(question.contrasts, Differences)
    return backend.to_host(question.contrasts.first), backend.to_host(question.contrasts.second)


class _Forms(FactorMethod):
    """An exact method that finds forms from the factor, unless a better factor takes over."""

    _stage = "selected inversion"

    def __init__(self, factorisation: Factorisation, question: FormsQuestion) -> None:
        super().__init__(factorisation)
        self._question = question

    @abstractmethod
    def _forms(self, cholesky: BoundedFactor) -> Bounded:
        """Return the forms, with bounds on their errors."""

    def answer(self, run: Run, alternatives: Alternatives) -> Estimate:
        def find(cholesky: BoundedFactor) -> Bounded:
            run.progress.stage(self._stage)
            return self._forms(cholesky)

        cholesky, forms = self.accurately(run, alternatives, find)
        return self._question.exact(run.ending_on(cholesky.backend), forms)


class CentredDiagonal(_Forms):
    """The exact method for the diagonal of a pseudo-inverse."""

    def cost(self, work: Work) -> float:
        return work.factorise + work.inverse_diagonal + work.solve

    def _forms(self, cholesky: BoundedFactor) -> Bounded:
        deviations = self._question.contrasts
        assert isinstance(deviations, Deviations)
        return centred_diagonal(self.factorisation, cholesky, deviations.components)


class SelectedResistances(_Forms):
    """The exact method for the resistances of pairs whose entries of M⁻¹ the factor can select."""

    def cost(self, work: Work) -> float:
        way, pairs = self.factorisation, len(self._question.contrasts)
        gathering = (
            0 if way.has_selected_inversion else _GATHERS * way.resources.costs.selected_entry
        )
        return work.factorise + work.selected_inverse + pairs * gathering

    def _forms(self, cholesky: BoundedFactor) -> Bounded:
        u, v = _ends(self._question, self.factorisation.matrix.backend)
        if self.factorisation.is_subtraction_free:
            return selected_resistances(cholesky, u, v)
        rows = np.arange(cholesky.matrix.properties.rows)
        Z, errors, _ = cholesky.selected_inverse(np.r_[rows, u], np.r_[rows, v])
        with np.errstate(over="ignore", invalid="ignore"):
            value = Z[u] + Z[v] - 2 * Z[len(rows) :]
            return Bounded(value, errors[u] + errors[v] + 2 * errors[len(rows) :], value)


class SubstitutedResistances(_Forms):
    """The exact method for the resistances of any pairs, by a forward substitution for each."""

    factorisation: LaplacianCholesky
    _stage, suits_any_weights = "solving", False

    def __init__(self, factorisation: Factorisation, question: FormsQuestion) -> None:
        super().__init__(factorisation, question)
        self.names = ("substitution", factorisation.name)

    def cost(self, work: Work) -> float:
        return work.factorise + len(self._question.contrasts) * work.pair

    def _forms(self, cholesky: BoundedFactor) -> Bounded:
        elimination = self.factorisation.elimination
        return substituted_resistances(
            cholesky, elimination, *_ends(self._question, self.factorisation.matrix.backend)
        )
