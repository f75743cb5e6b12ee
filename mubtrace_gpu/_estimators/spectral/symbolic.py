"""Symbolic analysis of a sparse pattern, which tells the plan what an exact route would cost."""

from __future__ import annotations

from dataclasses import replace

from ..._backends.places import library_of
from ..._linalg.matrix import Matrix
from .decisions import Action, Analysis, Blocks, Request, Step

_PATIENCE = 4  # a search for an ordering may take this many times its price, or the last search
_LEAST_BYTES = 60  # for an entry of a sparse factor
_STEPS_AN_ENTRY = 8  # of a typical search


def initial_analysis(matrix: Matrix, request: Request) -> Analysis:
    """Return what is known before any exploration: the band of a sparse definite matrix.

    That band is for the rows in their given order, where each row's first entry shows it.
    """
    sparse = matrix.properties.form == "sparse" and matrix.entries is not None
    if sparse and request.question.integrand.definite:
        return Analysis(band=matrix.sparse.band(reorder=False))
    return Analysis()


def analyse(step: Step, matrix: Matrix, request: Request, analysis: Analysis) -> Analysis:
    """Return the analysis with this step's result: components, a band or a fill-reducing order."""
    entries = matrix.sparse
    if step.action is Action.SPLIT:
        labels = entries.components()
        sizes = library_of(labels).bincount(labels).astype(float)
        squares, cubes = (float((sizes**power).sum()) for power in (2, 3))
        return replace(analysis, blocks=Blocks(labels, squares, cubes))
    if step.action is Action.REORDER:
        bands = filter(None, [analysis.band, entries.band(reorder=True)])
        return replace(analysis, band=min(bands, key=lambda band: band.entries), reordered=True)
    work = step.price * (1 if analysis.fill_work else _PATIENCE)
    steps = _STEPS_AN_ENTRY * work / request.costs.ordering_entry
    found = entries.fill(request.memory / _LEAST_BYTES, step.most_flops, steps)
    return replace(analysis, fill=found, fill_work=_PATIENCE * work)
