"""Preparing a matrix for many calls, and giving its pattern other values."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._backends import get_backend, host_backend
from .._backends.interface import Csr, DType
from .._backends.pool import is_giving_back
from .._backends.weights import have_one_pattern
from .._estimate import frozen
from .._linalg.tall import beside
from .._memo import Memo
from .._operators import as_operator, is_stored
from .._operators.callables import QuadraticForm
from .._operators.chunked import is_chunked
from .._operators.device import device_of, on_device
from .._operators.frameworks import rounded_to
from .._operators.prepared import PreparedInput, Snapshot, Watched
from .._operators.stored import ArrayOperator, PatternOperator
from .._plurals import counted
from .._readers import matrix_input
from .._sampling.settings import checked_precision
from .devices import on_device_of_input


class PreparedMatrix(PreparedInput):
    """A matrix that keeps what each call finds out about it. `prepare` makes one.

    Pass it to `solve` or to any function of a matrix, in place of the matrix. It keeps its checks,
    orderings, Cholesky factors and preconditioners until it is deleted, but no eigenvalues and no
    results. A pickle of it holds the matrix, and none of that work.

    Attributes:
        shape: The numbers of its rows and columns.
    """

    shape: tuple[int, int]

    def __repr__(self) -> str:
        return f"<prepared {_described(self._kept)}>"

    def with_values(self, A: Any) -> PreparedMatrix:
        """Return a new prepared matrix for A, which has this one's pattern. This one is unchanged.

        The two share their orderings and symbolic factorisations, and their indices on a GPU.
        The pattern is that of the stored entries, so a stored zero is part of it.

        Raises:
            ValueError: A has another size, form (sparse, dense or operator), pattern or labels.
        """
        with self._kept.device or contextlib.nullcontext():
            return _prepared(A, self, backend=self._backend, dtype=self._precision)


def prepare(A: Any, *, backend: str = "auto", dtype: DTypeLike | None = None) -> PreparedMatrix:
    """Return a copy of a matrix that keeps each call's work, so that later calls are faster.

    Every function of a matrix takes it, as does `solve`, and several threads may use it at once. It
    keeps its checks, its copy on a GPU, and any ordering, Cholesky factor or preconditioner that a
    call has made, until it is deleted. It keeps no result, eigenvalue or LU factor. Unless
    `samples` is given, a call may therefore answer exactly where it would have sampled A, whatever
    its seed. `with_values` serves a loop in which the values change and the pattern does not.

    Args:
        A: As for `trace`, but a Dask array or a QuadraticForm raises TypeError. Later changes to a
            stored matrix do not reach the copy. A LinearOperator cannot be copied, so each call
            takes it as it then is, and drops what was kept if two products show a change.
        backend: Where calls run if they leave their own `backend` at "auto".
        dtype: The working precision of calls that name none.

    >>> import mubtrace_gpu as mt
    >>> P = mt.prepare([[2, 1], [1, 2]])
    >>> round(mt.logdet(P).value, 6), mt.solve(P, [3, 3]).round(6)
    (1.098612, array([1., 1.]))
    >>> round(mt.logdet(P.with_values([[3, 1], [1, 3]])).value, 6)
    2.079442
    """
    return _prepared(A, None, backend=backend, dtype=checked_precision(dtype))


@on_device_of_input
def _prepared(
    A: Any, earlier: PreparedMatrix | None, *, backend: str, dtype: DType | None
) -> PreparedMatrix:
    """Return the prepared matrix, which shares the pattern of an `earlier` one if there is one."""
    A, labels = matrix_input(A)
    if is_chunked(A) or isinstance(A, QuadraticForm):
        raise TypeError(
            "a Dask array or a QuadraticForm cannot be prepared; pass it to each function as it is"
        )
    eps = rounded_to(A)
    A = A.matrix() if isinstance(A, Snapshot | Watched) else A
    kept = _borrowed(A, eps, backend) if is_stored(A) else Watched(A, eps, device_of(A))
    labels = None if labels is None else frozen(labels)
    if earlier:
        _require_alike(earlier, kept, labels)
        labels = earlier._labels if labels is None else labels
    if isinstance(kept, Snapshot):
        kept = _copied(kept, earlier and earlier._kept)
    prepared = PreparedMatrix(kept, labels, backend, dtype)
    prepared._from_framework = is_giving_back()
    # This uploads stored entries, and checks an operator.
    prepared.shape = (as_operator(kept, backend, None).n,) * 2
    return prepared


def _borrowed(A: Any, eps: float, backend: str) -> Snapshot:
    """Return the checked entries, in arrays that may still be the caller's."""
    stays = on_device(A) and get_backend(backend).name == "cupy"
    checked = as_operator(A, "cupy" if stays else host_backend().name, None)
    assert isinstance(checked, PatternOperator | ArrayOperator)
    content = checked.matrix if isinstance(checked, PatternOperator) else checked.array
    return Snapshot(content, checked.dtype, eps, Memo())


def _copied(given: Snapshot, earlier: Any) -> Snapshot:
    """Return the entries in arrays of their own, but for an earlier snapshot's of the pattern."""
    content = given.content
    if not isinstance(content, Csr):
        return dataclasses.replace(given, content=content.copy(order="K"))
    if earlier is None:
        return dataclasses.replace(given, content=content.mapped(lambda array: array.copy()))
    data = None if content.data is None else beside(content.data, earlier.content.indptr).copy()
    content = earlier.content.with_values(data)
    return dataclasses.replace(given, content=content, patterns=earlier.patterns)


def _described(kept: Snapshot | Watched) -> str:
    """Return the matrix's form and size in words."""
    if isinstance(kept, Watched):
        return f"operator of {counted(int(kept.source.shape[0]), 'row')}"
    if isinstance(A := kept.content, Csr):
        return f"sparse matrix of {counted(A.n, 'row')} with {A.nnz:,} stored entries"
    return f"dense matrix of {counted(len(A), 'row')}"


def _require_alike(earlier: PreparedMatrix, kept: Snapshot | Watched, labels: Any) -> None:
    """Raise unless new values have the earlier matrix's form, size, pattern and labels."""
    old, new = (getattr(each, "content", None) for each in (earlier._kept, kept))
    if _described(kept) != _described(earlier._kept):
        fault = f"this {_described(kept)} is to replace the {_described(earlier._kept)}"
    elif isinstance(old, Csr) and isinstance(new, Csr) and not have_one_pattern(old, new):
        fault = "this one has its stored entries in other places"
    elif labels is None or earlier._labels is None or np.array_equal(labels, earlier._labels):
        return
    else:
        raise ValueError("the new values have other labels, or the same ones in another order")
    raise ValueError(
        f"with_values needs a matrix of the same pattern, but {fault}. Store a zero where an entry "
        "vanishes, or call prepare() for another pattern"
    )
