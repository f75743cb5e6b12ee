"""Preconditioners: matrices G for which GAG† is better conditioned than A.

log det A = log det(GAG†) − 2·log |det G|. That holds for any G, so a poor one costs time but never
accuracy.

base     the interface, the operator GAG†, and diagonal scaling
fsai     the factorised sparse approximate inverse
nystrom  the randomised Nyström preconditioner

A new kind is one file with a PreconditionerKind, which is listed in KINDS.
"""

from .base import (
    Congruent,
    Multiplier,
    Preconditioned,
    Preconditioner,
    PreconditionerKind,
    Scaling,
)
from .fsai import Fsai, FsaiOfOperator, Triangular, break_ties
from .nystrom import LowRank, Nystrom

KINDS: list[PreconditionerKind] = [Fsai(), Nystrom(64), Nystrom(256), Nystrom(1024)]

__all__ = [
    "KINDS",
    "Congruent",
    "Fsai",
    "FsaiOfOperator",
    "LowRank",
    "Multiplier",
    "Nystrom",
    "Preconditioned",
    "Preconditioner",
    "PreconditionerKind",
    "Scaling",
    "Triangular",
    "break_ties",
]
