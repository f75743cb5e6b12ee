"""What a caller can do if Lanczos does not converge. Only what applies to the call is offered."""

from __future__ import annotations

from ..._linalg.factor.eigenvalues import eigenvalue_placement
from ..._linalg.matrix import Properties
from ..._linalg.quadrature.resolvents import Resolvent
from ..._linalg.quadrature.shifts import Shifted
from ..._plan.decide import RESCUE
from ..._sampling.run import Run
from ..._sampling.settings import Settings
from ..question import Question


def advised(cause: str, remedies: list[str]) -> str:
    """Return a warning's text, which gives the cause and then the remedies."""
    return f"{cause}; {', or '.join(remedies)}" if remedies else cause


def remedies_for(run: Run, properties: Properties, question: Question) -> list[str]:
    """Return what the caller can do if Lanczos does not converge for this question."""
    if isinstance(question.integrand, Resolvent | Shifted):
        return remedies_if_definite(properties, run.settings, auto=question.auto)
    keywords = _for_keywords(run.settings, question.auto)
    if keywords and eigenvalue_placement(properties, run.resources()).cost > RESCUE:
        keywords = []
    unnormalised = ["leave out `normalize`, if tr f(A) may be zero"] * question.ratio
    return keywords + unnormalised


def remedies_if_definite(properties: Properties, settings: Settings, *, auto: bool) -> list[str]:
    """Return the remedies for a positive definite matrix that is ill-conditioned."""
    remedies = _for_keywords(settings, auto)
    if properties.form == "operator":
        remedies.append("pass the stored matrix if you have it, which can be scaled and factorised")
    return remedies


def _for_keywords(settings: Settings, auto: bool) -> list[str]:
    """Return the change of keywords that would allow an exact method, if they rule one out."""
    changes = ["leave out `samples`"] * bool(settings.samples) + ["use method='auto'"] * (not auto)
    return [f"{' and '.join(changes)}, which allows an exact method"] * bool(changes)
