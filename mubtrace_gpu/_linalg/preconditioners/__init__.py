"""Preconditioners: matrices G for which GAG† is better conditioned than A.

log det A = log det(GAG†) − 2·log |det G|. That holds for any G, so a poor one costs time but never
accuracy.

base                  the interface, the operator GAG†, and diagonal scaling
approximate_cholesky  a random sparse factor of a diagonally dominant matrix
fsai                  the factorised sparse approximate inverse
nystrom               the randomised Nyström preconditioner

A new kind is one file with a PreconditionerKind, which is listed in KINDS.
"""

from .approximate_cholesky import ApproximateCholesky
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

KINDS: list[PreconditionerKind] = [ApproximateCholesky(), Fsai(), *map(Nystrom, (64, 256, 1024))]

__all__ = [
    "KINDS",
    "ApproximateCholesky",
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
