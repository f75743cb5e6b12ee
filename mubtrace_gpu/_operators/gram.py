"""A†A, which is never formed: each product with it is one with A and one with A†."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._backends.entries import SparseEntries
from .._backends.interface import Array, Csr, DType, Product, Stream
from .._backends.places import on_host
from .base import Operator
from .opaque import OpaqueOperator, has_block_product
from .resident import stored_like
from .stored import ArrayOperator, PatternOperator


class NoAdjointError(TypeError):
    """The caller's code multiplies by A, but not by A†."""


class Halves(NamedTuple):
    """A cluster's worker rebuilds a Gram operator from these: A, A† and the scale."""

    forward: Any
    backward: Any
    scale: float

    def __reduce__(self) -> tuple[Any, ...]:
        """Return host copies to pickle. A stored matrix leaves its device only for that."""
        halves = (h.on_host().to_scipy() if isinstance(h, Csr) else on_host(h) for h in self[:2])
        return Halves, (*halves, self.scale)


class _GramProduct(Product):
    def __init__(self, forward: Product, backward: Product, scale: float) -> None:
        super().__init__(forward.backend)
        self._forward, self._backward, self._scale = forward, backward, scale

    def multiply(self, X: Array) -> Array:
        if self._scale == 1:
            return self._backward.multiply(self._forward.multiply(X))
        return self._backward.multiply(self._forward.multiply(X) / self._scale) / self._scale

    def step(self, V: Array, P: Array, a: Array, c: Array) -> Array:
        if self._scale != 1:
            return super().step(V, P, a, c)
        # The second half may have a fused step. Its dots are with AV, so they are taken again.
        self._backward.step(self._forward.multiply(V), P, a, c)
        return self.backend.column_dots(V, P).real


class Gram(Operator):
    """This operator is A†A / scale², and counts its products on A's meter."""

    passes = 2

    def __init__(self, forward: Operator, backward: Operator, scale: float = 1.0) -> None:
        Operator.__init__(self, forward.n, forward.dtype, forward.backend)
        self._halves, self.meter = (forward, backward), forward.meter
        self.source = Halves(_content(forward), _content(backward), scale)

    @property
    def terms(self) -> int:
        return sum(half.terms for half in self._halves)

    def _prepare(self) -> Product:
        forward, backward = (
            half.product if half.dtype == self.dtype else half.in_precision(self.precision).product
            for half in self._halves
        )
        return _GramProduct(forward, backward, self.source.scale)


class OpaqueGram(Gram, OpaqueOperator):
    """This is the Gram operator of a matrix-free A, and is examined as A is."""


def gram(forward: Operator, backward: Operator, scale: float = 1.0) -> Gram:
    kind = OpaqueGram if isinstance(forward, OpaqueOperator) else Gram
    return kind(forward, backward, scale)


def _content(operator: Operator) -> Any:
    if isinstance(operator, PatternOperator):
        return operator.matrix
    return operator.array if isinstance(operator, ArrayOperator) else vars(operator).get("source")


def stored_gram(like: Operator, content: Csr | Array, dtype: DType) -> Gram:
    """Return the Gram operator of these entries, with the backend and meter of `like`."""
    if not isinstance(content, Csr):
        array = content.astype(dtype, copy=False)
        adjoint = array.conj().T if dtype.kind == "c" else array.T
        return Gram(stored_like(like, array), stored_like(like, adjoint))
    entries = like.backend_at(content.indptr).entries(content)
    assert isinstance(entries, SparseEntries)
    halves: list[Any] = [content, entries.adjoint()]
    halves = [dataclasses.replace(h, data=h.data.astype(dtype, copy=False)) for h in halves]
    return Gram(stored_like(like, halves[0]), stored_like(like, halves[1]))


class Adjoint:
    """This exposes the caller's `rmatvec` and `rmatmat` as `matvec` and `matmat`."""

    def __init__(self, source: Any) -> None:
        self.source, self.shape, self.dtype = source, source.shape, getattr(source, "dtype", None)
        self.matvec = source.rmatvec
        given = getattr(source, "_CustomLinearOperator__rmatmat_impl", has_block_product(source))
        if given and hasattr(source, "rmatmat"):
            self.matmat = source.rmatmat


def adjoint_of(operator: OpaqueOperator) -> OpaqueOperator:
    """Return the caller's A†, on the same meter."""
    source, backend = operator.source, operator.backend
    try:
        adjoint = type(operator)(Adjoint(source), operator.dtype, backend)
        # One vector alone, for which SciPy says what is missing.
        single = type(operator)(Adjoint(source), operator.dtype, backend)
        vars(single.source).pop("matmat", None)
        adjoint.meter = single.meter = operator.meter
        single.multiply(operator.probes(Stream("gaussian", operator.n), 0, 1))
    except (NotImplementedError, AttributeError) as error:
        if isinstance(error, AttributeError) and "rmatvec" not in str(error):
            raise
        raise NoAdjointError(
            "this operator is not Hermitian, so its determinant needs products with its adjoint, "
            "which it does not define; give it an rmatvec, as in LinearOperator(shape, matvec=f, "
            "rmatvec=g), where g multiplies by the conjugate transpose, or pass a stored matrix"
        ) from None
    return adjoint


def adjoint_error(forward: Operator, backward: Operator) -> float:
    """Return an estimate of ‖B − A†‖_F / ‖A‖_F, from u†Av − (Bu)†v for a few Gaussian pairs."""
    backend = forward.backend
    U, V = (forward.probes(Stream("gaussian", forward.n, 2), first, 4) for first in (0, 4))
    AV, BU = forward.multiply(V), backward.multiply(U)
    unit = float(abs(AV).max()) + float(np.finfo(forward.dtype).tiny)
    with np.errstate(over="ignore", invalid="ignore"):
        AV, BU = AV / unit, BU / unit
        gaps = backend.column_dots(U, AV) - backend.column_dots(BU, V)
        size = float(backend.column_dots(AV, AV).real.sum())
        return (float((abs(gaps) ** 2).sum()) / (size or 1)) ** 0.5
