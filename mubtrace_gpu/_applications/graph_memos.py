"""What a graph object keeps between calls: its checked edges and its Laplacians.

Its public matrices can be written to, so each call takes their checksums first. A graph keeps no
factor, which could be many times its size, and nothing on a GPU unless it lives there.
"""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from .._backends import backend_for, get_backend, holder
from .._backends.interface import Array, Backend, Csr
from .._backends.places import on_host
from .._memo import NOTHING, Memo
from .._operators.device import on_device
from .._readers import Graph

_memos: weakref.WeakKeyDictionary[Graph, Memo] = weakref.WeakKeyDictionary()


def memo_of(graph: Graph, matrix: Any, backend: str) -> tuple[Memo, Backend]:
    """Return the memo of one of the graph's matrices as it now is, and the call's backend."""
    resident, private = on_device(matrix), isinstance(matrix, Csr)
    if resident:
        chosen = get_backend(backend)
    else:
        chosen = backend_for(backend, np.size(matrix.indices if private else matrix.data))
    if resident != (chosen.name == "cupy") or not (private or matrix.format == "csr"):
        return NOTHING, chosen
    arrays = () if private else (matrix.indptr, matrix.indices, matrix.data)
    version = matrix.shape, *map(_version, arrays)
    name = "adjacency" if matrix is graph._held else id(matrix)
    memo = _memos.setdefault(graph, Memo()).within((name, chosen.name))
    return memo.of_version(version), chosen


def _version(array: Array) -> tuple[Any, ...]:
    """Return a description of the array that changes if it is replaced or written to."""
    raw = np.ascontiguousarray(array, like=array).reshape(-1).view(np.uint8)
    whole = len(raw) // 8 * 8
    checksum = holder(raw).checksum(raw[:whole]) if whole else 0
    return id(array), array.dtype, array.shape, checksum, on_host(raw[whole:]).tobytes()
