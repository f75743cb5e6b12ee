"""A dask.array of dense or SciPy-sparse chunks. Blocks go to the chunks, which are never gathered.

Dask is not imported to recognise one: whoever has one has done so.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._backends.interface import Array, Backend, DType, Product
from .base import StoredOperator
from .checks import corrupt, not_finite, square_size, working_dtype

Result = TypeVar("Result")
_ATTEMPTS = 4
_WIDEST, _BLOCK_BYTES = 512, 2**26


def is_chunked(A: Any) -> bool:
    return isinstance(A, getattr(sys.modules.get("dask.array"), "Array", ()))


def is_client(client: Any) -> bool:
    return isinstance(client, getattr(sys.modules.get("distributed"), "Client", ()))


def despite_losses(attempt: Callable[[], Result]) -> Result:
    """Return the result of `attempt`, retrying if a worker is lost.

    Dask recomputes what a dead worker held, but data that was scattered must be sent again.
    """
    from concurrent.futures import CancelledError

    from distributed.comm.core import CommClosedError

    for _ in range(_ATTEMPTS - 1):
        try:
            return attempt()
        except (CancelledError, CommClosedError):
            continue
    return attempt()


class ChunkedOperator(StoredOperator):
    """This operator's chunks persist on a cluster. Without one, each product computes them."""

    def __init__(self, source: Any, precision: DType | None, backend: Backend, client: Any) -> None:
        if np.isnan(source.shape).any():
            raise ValueError("the dask array's chunk sizes are unknown; call compute_chunk_sizes()")
        super().__init__(square_size(source.shape), working_dtype(source.dtype, precision), backend)
        self._chunks = _ChunkProduct(backend, source, client)
        try:
            self._diagonal, self._terms = self._chunks.inspect(self.dtype)
        except BaseException:
            self.release()
            raise

    def _prepare(self) -> Product:
        return self._chunks

    @property
    def terms(self) -> int:
        return self._terms

    def batch_columns(self, blocks: float) -> int:
        """Return a wide batch, since scheduling or making the chunks is a fixed cost a product."""
        wide = min(_WIDEST, _BLOCK_BYTES // (self.n * self.precision.itemsize))
        return max(super().batch_columns(blocks), wide)

    def diagonal(self) -> NDArray[Any]:
        return self._diagonal

    def release(self) -> None:
        """Let the cluster forget the chunks, unless the caller holds them too."""
        self._chunks.release()


class _ChunkProduct(Product):
    """This product's task graphs are plain dictionaries, since a recurrence builds hundreds."""

    def __init__(self, backend: Backend, source: Any, client: Any) -> None:
        from dask.base import get_scheduler

        super().__init__(backend)
        self._get: Any = client.get if client else get_scheduler(collections=[source])
        owner = getattr(self._get, "__self__", None)
        self._client: Any = owner if is_client(owner) else None
        self._graph: dict[Any, Any] = {}
        self._futures: dict[Any, Any] = {}
        if self._client:
            source = self._client.persist(source)
            self._futures = {future.key: future for future in self._client.futures_of(source)}
            self._chunks = [[self._futures[key] for key in row] for row in source.__dask_keys__()]
        else:
            self._graph, self._chunks = dict(source.__dask_graph__()), source.__dask_keys__()
        self._rows, self._columns = (np.cumsum([0, *sizes]).tolist() for sizes in source.chunks)

    def release(self) -> None:
        for future in self._futures.values():
            future.release()

    def inspect(self, dtype: DType) -> tuple[NDArray[Any], int]:
        """Check every chunk where it lives. Return the diagonal, and a product's longest sum."""
        name = _new_name("inspect")
        tasks = {
            (name, i, j): (_inspect, chunk, self._rows[i : i + 2], self._columns[j : j + 2], dtype)
            for i, row in enumerate(self._chunks)
            for j, chunk in enumerate(row)
        }
        diagonals, longest = zip(*self._get(self._graph | tasks, list(tasks)), strict=True)
        # Chunks in row-major order meet the diagonal in its order.
        return np.concatenate(diagonals), max(longest) + len(self._chunks[0])

    def multiply(self, X: Array) -> Array:
        pieces = np.split(self.backend.to_host(X), self._columns[1:-1])
        Y = despite_losses(lambda: self._sent(pieces)) if self._client else self._product(pieces)
        return self.backend.to_device(np.ascontiguousarray(Y))

    def _sent(self, pieces: list[NDArray[Any]]) -> NDArray[Any]:
        futures = self._client.scatter(pieces, hash=False)
        try:
            return self._product(futures)
        finally:
            for future in futures:
                future.release()

    def _product(self, pieces: list[Any]) -> NDArray[Any]:
        terms, sums = _new_name("times"), _new_name("sum")
        graph = dict(self._graph)
        for i, row in enumerate(self._chunks):
            for j, chunk in enumerate(row):
                graph[terms, i, j] = (_times, chunk, pieces[j])
            graph[sums, i] = (_total, [(terms, i, j) for j in range(len(row))])
        return np.concatenate(self._get(graph, [(sums, i) for i in range(len(self._chunks))]))


def _new_name(step: str) -> str:
    return f"mubtrace_{step}-{os.urandom(16).hex()}"


def _times(chunk: Any, X: NDArray[Any]) -> NDArray[Any]:
    with np.errstate(over="ignore", invalid="ignore"):  # reported by require_finite
        return np.asarray(chunk @ X, X.dtype)


def _total(terms: list[NDArray[Any]]) -> NDArray[Any]:
    with np.errstate(over="ignore", invalid="ignore"):
        return sum(terms[1:], terms[0])


def _inspect(
    chunk: Any, rows: list[int], columns: list[int], dtype: DType
) -> tuple[NDArray[Any], int]:
    """Return a chunk's part of the diagonal, in double precision, and its longest row's length."""
    shape = rows[1] - rows[0], columns[1] - columns[0]
    sparse = scipy.sparse.issparse(chunk)
    if not (sparse or isinstance(chunk, np.ndarray)):
        raise TypeError(f"chunks must be NumPy arrays or SciPy sparse, got {type(chunk).__name__}")
    if chunk.shape != shape:
        raise ValueError(f"a chunk has shape {chunk.shape}, but the dask array declares {shape}")
    if chunk.dtype.kind == "c" and dtype.kind != "c":
        raise ValueError("a chunk is complex but the dask array is not; declare a complex dtype")
    if np.ma.is_masked(chunk):
        raise ValueError("the matrix has masked entries; fill them first")
    if sparse:
        chunk = _checked_coo(chunk)
    given = chunk.data if sparse else np.asarray(chunk)
    with np.errstate(over="ignore"):
        values = given.astype(dtype, copy=False)
    if not np.isfinite(values).all():
        raise not_finite(dtype, as_given=not np.isfinite(given).all())
    longest = int(np.bincount(chunk.row).max(initial=0)) if sparse else shape[1]
    wide = np.result_type(dtype, np.float64)
    if max(rows[0], columns[0]) >= min(rows[1], columns[1]):
        return np.zeros(0, wide), longest
    if sparse:  # whose repeated entries are about to be summed
        given = scipy.sparse.coo_array((given.astype(wide), chunk.coords), shape=shape)
    return given.diagonal(rows[0] - columns[0]).astype(wide), longest


def _checked_coo(chunk: Any) -> Any:
    """Return the chunk as COO after checking its indices, which SciPy's products trust."""
    try:
        if hasattr(chunk, "check_format"):
            chunk = chunk.copy()  # the check may rewrite it
            chunk.check_format(full_check=True)
        coo = chunk.tocoo(copy=False)
        return scipy.sparse.coo_array((coo.data, (coo.row, coo.col)), shape=chunk.shape)
    except ValueError as error:
        raise corrupt(chunk.format, f"in a chunk, {error}") from error
