"""NumPy's .npy and SciPy's .npz. Nothing is unpickled."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._plurals import counted
from ..errors import ReadError, library_errors, option, shown
from ..graph import Records
from ..matrix import Matrix, from_array
from ..memory.pairs import array_records, may_be_edges
from ..request import Request
from ..storage.limits import check_declared
from ..storage.source import read_bounded
from ..tables.column_names import ask_for_ends, listed

NPY_MAGIC = b"\x93NUMPY"
_CSR_PARTS = ("data", "indices", "indptr", "shape")


def one_named(names: list[str], name: str | None, noun: str, plural: str = "") -> int:
    """Return the position of the name that was asked for, or of the only one."""
    if name in names or (name is None and len(names) == 1):
        return names.index(name or names[0])
    held = f"the file holds {counted(len(names), noun, plural)}"
    held += f" ({listed(names)})" if names else ""
    if name is not None:
        raise ReadError(f"{held}, and none is called {shown(name)}")
    raise ReadError(held + (f"; choose one, as in {option('name', names[0])}" if names else ""))


def read_npy(data: bytes, request: Request) -> Matrix | Records:
    if not data.startswith(NPY_MAGIC):
        raise ReadError("this is not a NumPy .npy file")
    with library_errors(".npy"):
        stream, npy = io.BytesIO(data), np.lib.format
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        if dtype.hasobject:
            raise ReadError(
                "the array holds pickled objects, which are never loaded; save a sparse matrix "
                "with scipy.sparse.save_npz"
            )
        declared, found = math.prod(shape) * dtype.itemsize, len(data) - stream.tell()
        if found < declared:
            check_declared(max(shape, default=0), math.prod(shape))
            raise ReadError(
                f"the array is cut off: it has {found:,} of {counted(declared, 'byte')}"
            )
        array = np.load(io.BytesIO(data), allow_pickle=False)
    return _matrix_or_edges(array, request)


def mapped_edges(path: str, request: Request) -> Records | None:
    """Return the edges of an .npy file that is mapped and not read whole, or None for all else."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError):
        return None  # `read_npy` names the fault
    return _as_edges(np.asarray(array), request)


def _as_edges(array: Any, request: Request) -> Records | None:
    tall = array.ndim == 2 and len(array) > array.shape[1] == 3  # as edges with weights are
    as_edges = may_be_edges(array) or (tall and request.weighted)
    if request.columns or (as_edges and not request.matrix):
        return array_records(array, request)._replace(remark="edges")
    return None


def _matrix_or_edges(array: Any, request: Request) -> Matrix | Records:
    if edges := _as_edges(array, request):
        return edges
    if array.ndim == 2 and len(array) > array.shape[1] == 3 and not request.matrix:
        raise ReadError(
            f"the array is {len(array):,} x 3, and a graph's adjacency matrix must be square; "
            + ask_for_ends([], array[:20].astype(str).tolist())
        )
    return from_array(array, 0)


def read_npz(data: bytes, request: Request) -> Matrix | Records:
    if not data.startswith(b"PK"):
        raise ReadError("this is not an .npz file")
    with library_errors(".npz"):
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            if not {"format", "shape", "data"} <= set(arrays):
                sparse = _sparse_names(arrays, request)
                if sparse and request.name not in arrays:
                    name = list(sparse)[one_named(list(sparse), request.name, "matrix", "matrices")]
                    return _read_csr(arrays, sparse[name])
                name = list(arrays)[one_named(list(arrays), request.name, "array")]
                with arrays.zip.open(f"{name}.npy") as member:
                    return read_npy(read_bounded(member), request)
            if request.name is not None:
                raise ReadError("the file holds one sparse matrix, which has no name")
            check_declared(max(map(int, arrays["shape"])), 0)
        matrix = sp.load_npz(io.BytesIO(data))
        check_indices(matrix)
        return from_array(matrix, 0, matrix.format)


def _sparse_names(arrays: Any, request: Request) -> dict[str, str]:
    """Return the name and prefix of each matrix that is saved as adj_data, adj_indices and so on.

    Unless one is asked for, those that are not square give way, as a table of features does.
    """
    prefixes = [key.removesuffix("indptr") for key in arrays if key.endswith("indptr")]
    prefixes = [p for p in prefixes if all(p + part in arrays for part in _CSR_PARTS)]
    if request.name is None:
        prefixes = [p for p in prefixes if len(set(arrays[p + "shape"].tolist())) == 1] or prefixes
        if not request.matrix:
            prefixes = [p for p in prefixes if p.startswith("adj")] or prefixes
    return {prefix.rstrip("_."): prefix for prefix in prefixes}


def _read_csr(arrays: Any, prefix: str) -> Matrix:
    shape = tuple(map(int, arrays[prefix + "shape"]))
    check_declared(max(shape), 0)
    matrix = sp.csr_array(tuple(arrays[prefix + part] for part in _CSR_PARTS[:3]), shape=shape)
    check_indices(matrix)
    return from_array(matrix, 0, f"csr under {shown(prefix + '*')}")


def check_indices(matrix: Any) -> None:
    """Refuse bad compressed indices, which SciPy's constructors trust and its kernels crash on."""
    if hasattr(matrix, "indptr"):
        if np.any(matrix.indptr[1:] < matrix.indptr[:-1]):
            raise ValueError("the index pointer decreases")
        matrix.check_format(full_check=True)
