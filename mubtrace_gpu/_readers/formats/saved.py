"""Our own format, which `Graph.save` writes: a graph's arrays, and the checks of what they hold.

Every later release must open it. storage/graph_archive.py has the container.
"""

from __future__ import annotations

import contextlib
import io
import json
import os
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._backends import host_backend, subgraphs
from ..._backends.interface import Csr
from ..._backends.places import on_host
from ..._backends.weights import values_of
from ..._operators.device import device_of
from ..._plurals import counted
from ..errors import ReadError
from ..graph import Graph, Losses
from ..graph_arrays import GraphArrays, checked_arrays
from ..request import Request
from ..storage.atomic import writable_target, write_whole
from ..storage.graph_archive import Archive, is_archive, write_archive
from ..two_modes import NO_SIDES
from .json_labels import from_json, to_json

_TITLE = "saved graph"


def save(graph: Graph, path: str | os.PathLike[str]) -> None:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be a file's path, got {type(path).__name__}")
    writable_target(name := os.fsdecode(path))
    with device_of(graph) or contextlib.nullcontext():
        arrays = {key: on_host(array) for key, array in _arrays(checked_arrays(graph)).items()}
    write_whole(name, lambda file: write_archive(file, arrays))


def _arrays(held: GraphArrays) -> dict[str, Any]:
    notes = {name: int(value) for name, value in held.lost._asdict().items()}
    notes["all_ones"] = int(held.all_ones)
    arrays = {"indptr": held.pattern.indptr, "indices": held.pattern.indices}
    if held.labels.dtype.kind in "biufSUMm":
        arrays["labels"] = held.labels
    else:
        arrays["labels_json"] = to_json(held.labels.tolist())
    if held.weights:
        arrays["weights"] = values_of(held.weights)
    if held.arcs:
        arrays |= {"arcs_indptr": held.arcs.indptr, "arcs_indices": held.arcs.indices}
        if held.arcs.data is not None:
            arrays["arcs_weights"] = held.arcs.data
    return arrays | {"notes_json": np.frombuffer(json.dumps(notes).encode(), np.uint8)}


def is_saved(source: str | bytes) -> bool:
    """Return whether these bytes, or the regular file at this path, are a saved graph.

    It may be damaged. Nothing is taken from a pipe, and a path that cannot be read gives False.
    """
    if isinstance(source, str) and (
        source == "-" or not os.path.isfile(os.path.expanduser(source))
    ):
        return False
    with contextlib.suppress(OSError), _opened(source) as file:
        return is_archive(file)
    return False


def _opened(source: str | bytes) -> BinaryIO:
    if isinstance(source, bytes):
        return io.BytesIO(source)
    return open(os.path.expanduser(source), "rb")


def read_saved(source: str | bytes, format: str | None, request: Request) -> Graph:
    """Return the graph in these bytes or at this path, without what the request leaves out."""
    if format not in (None, "npz"):
        raise ReadError(f"this is a {_TITLE}, which cannot be read as {format}")
    if request.columns or request.name is not None:
        raise ReadError(f"this is a {_TITLE}, which has no columns or names to choose from")
    if request.names_own_weights:
        raise ReadError(f"this is a {_TITLE}, whose weights have no name; pass weight=True")
    if request.bipartite:
        raise ReadError(f"this is a {_TITLE}, {NO_SIDES}")
    try:
        with _opened(source) as file:
            held = _read(Archive(file), request)
    except (ReadError, MemoryError):
        raise
    except Exception as error:  # zipfile, NumPy and json each have their own
        raise ReadError(
            f"the {_TITLE} is damaged, altered or cut off ({error}); copy or save it again"
        ) from error
    return held.graph(_TITLE)


def _read(archive: Archive, request: Request) -> GraphArrays:
    notes = json.loads(archive["notes_json"].tobytes())
    unpaired, unequal, diagonal, all_ones = (
        bool(notes[name]) for name in ("unpaired", "unequal", "weighted_diagonal", "all_ones")
    )
    lost = Losses(unpaired, unequal and request.weight is not False, int(notes["loops"]), diagonal)
    labels = archive["labels"] if "labels" in archive else from_json(archive["labels_json"])
    n, with_values = len(labels), request.weight is not False

    pattern, weights, arcs = _matrix(archive, n, "", with_values=False), None, None
    if with_values and ("weights" in archive or (request.weighted and all_ones)):
        # It has indices of its own, since SciPy changes them in place, as in eliminate_zeros().
        weights = _matrix(archive, n, "", with_values=True)
    elif request.weighted:
        raise _saved_without("weights", "weight")
    if not subgraphs.is_simple(weights or pattern):
        raise ValueError("its matrix is not symmetric with an empty diagonal")

    if request.directed is False:
        lost = Losses()
    elif "arcs_indptr" in archive:
        if request.symmetric:
            raise ReadError(f"this {_TITLE} has arcs, which symmetric=True does not mirror")
        arcs = _matrix(archive, n, "arcs_", with_values=with_values)
    elif request.directed:
        raise _saved_without("arcs", "directed")
    return GraphArrays(pattern, labels, weights, arcs, all_ones, lost)


def _saved_without(part: str, keyword: str) -> ReadError:
    return ReadError(
        f"the graph was saved without its {part}; read what it was made from with {keyword}=True"
    )


def _matrix(archive: Archive, n: int, prefix: str, *, with_values: bool) -> Csr:
    """Return a stored matrix after the checks on which the kernels rely.

    The checksum shows accidents only, since any program can compute it.
    """
    indptr, indices, host = archive[f"{prefix}indptr"], archive[f"{prefix}indices"], host_backend()
    if indptr.dtype != indices.dtype or indices.dtype not in (np.int32, np.int64):
        raise ValueError(f"{prefix}indptr and {prefix}indices are not both int32 or both int64")
    if len(indptr) != n + 1 or n > np.iinfo(indices.dtype).max:
        raise ValueError(f"{prefix}indptr does not fit {counted(n, 'label')}")
    if indptr[0] != 0 or indptr[-1] != len(indices) or (indptr[1:] < indptr[:-1]).any():
        raise ValueError(f"{prefix}indptr does not rise from 0 to the number of indices")
    if not all(host.scan_structure(matrix := Csr(n, indptr, indices))):
        raise ValueError(f"{prefix}indices are out of range, or do not increase within a row")
    if not with_values or f"{prefix}weights" not in archive:
        return matrix
    data: NDArray[Any] = archive[f"{prefix}weights"]
    if data.dtype != np.float64 or len(data) != len(indices) or not host.scan_values(data).finite:
        raise ValueError(f"{prefix}weights are not one finite float64 for each index")
    return matrix.with_values(data)


def saved_matrix(graph: Graph, request: Request) -> tuple[Any, list[str]]:
    """Return the matrix for which a saved graph stands, and warnings of what that leaves out."""
    if graph.arcs is not None:
        return _without_zeros(graph.arcs), []
    warnings = []
    if graph.weights is not None and not request.weighted:
        warnings.append("the matrix is the adjacency matrix of ones; weight=True keeps the values")
    if graph._lost.loops or graph._lost.direction:
        dropped = ["the direction of its arcs"] * graph._lost.direction
        dropped += [counted(graph._lost.loops, "self-loop")] * bool(graph._lost.loops)
        warnings.append(
            f"the graph was saved without {' and '.join(dropped)}; if the simple undirected "
            "graph is meant, pass directed=False"
        )
    return _without_zeros(graph.weights) if request.weighted else graph._held, warnings


def _without_zeros(matrix: Any) -> Any:
    """Return the matrix without its edges of weight 0. Its arrays may be read-only maps."""
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix
