"""What a caller can do if Lanczos does not converge. Only what applies to the call is offered."""

from __future__ import annotations

from ..._linalg.matrix import Properties
from ..._sampling.settings import Settings


def advised(cause: str, remedies: list[str]) -> str:
    """Return a warning's text."""
    return f"{cause}; {', or '.join(remedies)}" if remedies else cause


def for_keywords(settings: Settings, auto: bool) -> list[str]:
    """Return the change of keywords that would allow an exact route, if they rule one out."""
    changes = ["leave out `samples`"] * bool(settings.samples) + ["use method='auto'"] * (not auto)
    return [f"{' and '.join(changes)}, which allows an exact route"] * bool(changes)


def for_definite(properties: Properties, settings: Settings, *, auto: bool) -> list[str]:
    """Return the remedies for an ill-conditioned matrix."""
    remedies = for_keywords(settings, auto)
    if properties.form == "operator":
        remedies.append("pass the stored matrix if you have it, which can be scaled and factorised")
    return remedies
