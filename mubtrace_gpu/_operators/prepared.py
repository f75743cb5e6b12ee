"""A prepared matrix: a private copy of the entries, with memos of what calls have found of them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import backend_for, get_backend
from .._backends.denormals import would_flush
from .._backends.interface import Array, Backend, Csr, DType, HostBackend, Stream
from .._backends.places import is_device_array, on_host
from .._memo import Memo, Memos
from .base import Operator
from .resident import DeviceDenseOperator, DeviceSparseOperator, stored_on


@dataclasses.dataclass(eq=False)
class Snapshot:
    """The checked entries of a matrix, in arrays that nothing else can write to."""

    content: Csr | Array  # where the caller's were: on the host or on a device
    dtype: DType
    eps: float  # of the type that the caller gave
    patterns: Memo  # each backend's memo of the pattern, shared with those of other values
    device: Any = None  # the GPU that holds the entries or a copy of them
    _operators: Memo = dataclasses.field(default_factory=Memo)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"content": self._on_host(), "device": None}

    @property
    def on_device(self) -> bool:
        """Return whether the entries were given on a GPU."""
        content = self.content
        return content.on_device if isinstance(content, Csr) else is_device_array(content)

    def _on_host(self) -> Csr | Array:
        return self.content.on_host() if isinstance(self.content, Csr) else on_host(self.content)

    def matrix(self) -> Any:
        """Return the entries as `as_operator` takes them. They must not be written to."""
        A = self.content
        return A.to_sparse() if isinstance(A, Csr) and A.data is not None else A

    def operator(
        self, backend: str, precision: DType | None, converted: Callable[..., Operator]
    ) -> Operator:
        """Return a new operator for one call, which shares its arrays and memos with the others.

        `converted` is `as_operator`, for a precision other than the entries' own.
        """
        content = self.content
        size = content.nnz if isinstance(content, Csr) else content.size
        chosen = get_backend(backend) if self.on_device else backend_for(backend, size)
        own = precision is None or precision == np.finfo(self.dtype).dtype

        def make() -> Operator:
            memos = Memos(Memo(), Memo(), self.patterns.within(chosen.name))
            if own and not (chosen.flushes_denormals and self._would_flush()):
                operator = stored_on(chosen, self._for(chosen), self.dtype, memos.pattern)
            else:
                operator = converted(self.matrix(), chosen.name, precision)
            if isinstance(operator, DeviceSparseOperator):
                self.device = operator.matrix.indptr.device
            elif isinstance(operator, DeviceDenseOperator):
                self.device = operator.array.device
            operator.memos = memos
            return operator

        kept = self._operators.get((chosen.name, None if own else precision), make)
        operator = kept.detached()
        operator.memos = kept.memos
        return operator

    def _would_flush(self) -> bool:
        if isinstance(self.content, Csr):
            return would_flush(self.content.data)
        return would_flush(self.content, is_matrix=True)

    def _for(self, backend: Backend) -> Csr | Array:
        return self._on_host() if isinstance(backend, HostBackend) else self.content


@dataclasses.dataclass(eq=False)
class Watched:
    """A caller's operator, which cannot be copied. Each call tests whether it has changed.

    It is taken to be the same matrix if two products with random vectors are the same in every bit
    (Freivalds, 1977). Otherwise its factor and its preconditioners are dropped. So an operator that
    adds in no fixed order, as a GPU may, is factorised again by each call.
    """

    source: Any
    eps: float  # of the type that it declares
    device: Any = None  # the GPU that it computes on, if that is known
    _memos: Memo = dataclasses.field(default_factory=Memo)

    def matrix(self) -> Any:
        """Return the caller's operator."""
        return self.source

    def operator(
        self, backend: str, precision: DType | None, converted: Callable[..., Operator]
    ) -> Operator:
        """Return a new operator for one call, with the memo of the matrix that it now is."""
        operator = converted(self.source, backend, precision)
        memo = self._memos.within((operator.backend.name, operator.dtype))
        operator.memos = Memos(factors=memo.of_version(_fingerprint(operator)))
        return operator


def _fingerprint(operator: Operator) -> bytes:
    """Return the bytes of the operator's products with two fixed random vectors.

    In the first, large columns may round away a change in small ones. So the second divides each
    entry of the vector by the size of its row.
    """
    x, backend = operator.probes(Stream("gaussian", operator.n), 0, 1), operator.backend
    first = np.array(backend.to_host(operator.multiply(x)))
    sizes = np.where(np.isfinite(first), abs(first), 0)
    least = sizes.min(where=sizes > 0, initial=np.finfo(sizes.dtype).max)
    x = operator.probes(Stream("gaussian", operator.n), 1, 1)
    x *= backend.to_device(least / np.maximum(sizes, least))
    return first.tobytes() + backend.to_host(operator.multiply(x)).tobytes()


class PreparedInput:
    """What `prepare` returns, as the layers below it know it: a matrix, its labels and defaults."""

    _from_framework = False  # it was made from an array of PyTorch or JAX

    def __init__(
        self, kept: Snapshot | Watched, labels: Any, backend: str, precision: DType | None
    ) -> None:
        self._kept, self._labels = kept, labels
        self._backend, self._precision = backend, precision

    def _with_defaults(self, keywords: dict[str, Any]) -> dict[str, Any]:
        """Return a call's keywords, with this matrix's backend and precision for the defaults."""
        filled = dict(keywords)
        if keywords.get("backend", "auto") == "auto":
            uploaded = self._backend == "auto" and self._kept.device is not None
            filled["backend"] = "cupy" if uploaded else self._backend
        if keywords.get("dtype") is None and self._precision is not None:
            filled["dtype"] = self._precision
        return filled
