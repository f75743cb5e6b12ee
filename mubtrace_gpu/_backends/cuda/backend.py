"""The backend's operations. All run on the current device and stream, and it holds no state."""

from __future__ import annotations

import warnings
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from ..._fields import Field, field_of_order
from .. import host_backend
from ..costs import GPU
from ..entries import Entries
from ..interface import Array, Backend, Csr, DType, Product, Stream
from ..reference import probes as reference_probes
from . import columns, graphs, memory, probes, spmm
from .products import PanelledDenseProduct, SparseProduct


class CupyBackend(Backend):
    name = "cupy"
    xp = cupy
    costs = GPU

    def try_out(self) -> None:
        """Run a kernel of ours and one of CuPy's, which needs the CUDA headers besides NVRTC."""
        arguments = (Stream("binary", 50, 1, field_of_order(64)), 0, 3, np.dtype(np.float32))
        found = self.to_host(-self.probes(*arguments))
        if not np.array_equal(found, -reference_probes.probes(*arguments)):
            raise RuntimeError("the GPU's probes differ from the CPU's")

    def describe(self) -> str:
        runtime = cupy.cuda.runtime
        number = runtime.getDevice()
        device = runtime.getDeviceProperties(number)
        toolkit, driver = (
            f"{version // 1000}.{version % 1000 // 10}"
            for version in (runtime.runtimeGetVersion(), runtime.driverGetVersion())
        )
        return (
            f"{device['name'].decode(errors='replace')} (GPU {number} of "
            f"{runtime.getDeviceCount()}, sm_{device['major']}{device['minor']}), "
            f"{memory.free_bytes() / 2**30:.1f} of {device['totalGlobalMem'] / 2**30:.1f} GiB "
            f"free, CuPy {cupy.__version__}, CUDA {toolkit}, driver for CUDA {driver}"
        )

    def to_device(self, array: Array) -> Array:
        return memory.upload(array)

    def to_host(self, array: Array) -> NDArray[Any]:
        return memory.download(array)

    def batch_columns(self, column_bytes: int, blocks: int) -> int:
        # A product gains little beyond 128 columns. Short ones are batched further, to spread the
        # cost of the launches. One block more than the caller's is AV, inside Product.step.
        column_bytes = max(column_bytes, 1)
        worthwhile = max(128, min(2**26 // column_bytes, 1024))
        in_memory = memory.free_bytes() * 3 // 4 // (column_bytes * (blocks + 1))
        in_one_product = spmm.MAX_BLOCK_ENTRIES * 4 // column_bytes
        return 1 << (max(min(worthwhile, in_memory, in_one_product), 1).bit_length() - 1)

    def probes(self, stream: Stream, start: int, count: int, dtype: DType) -> Array:
        return probes.probes(stream, start, count, dtype)

    def basis_vectors(self, field: Field, bases: NDArray[Any], indices: NDArray[Any]) -> Array:
        return probes.basis_vectors(field, bases, indices)

    def sparse_product(self, matrix: Csr, dtype: DType) -> Product:
        return SparseProduct(self, matrix, dtype)

    def dense_product(self, array: Array) -> Product:
        return PanelledDenseProduct(self, array)

    def column_dots(self, X: Array, Y: Array) -> Array:
        return columns.column_dots(X, Y)

    def update(self, V: Array, P: Array, b: Array) -> Array:
        return columns.update(V, P, b)

    def entries(self, matrix: Csr | Array) -> Entries:
        """These passes have no kernels yet, and run on a copy on the host."""
        if not isinstance(matrix, Csr):
            return host_backend().entries(memory.download(matrix))
        arrays = matrix.indptr, matrix.indices, matrix.data
        return host_backend().entries(Csr(matrix.n, *map(memory.download, arrays)))

    def simple_graph(self, matrix: Csr) -> Csr:
        return _graph_step("simple_graph", matrix)

    def orient(self, graph: Csr) -> Csr:
        return _graph_step("orient", graph)

    def hub_triangles(self, oriented: Csr, hubs: int) -> int:
        return _graph_step("hub_triangles", oriented, hubs)

    def drop_hubs(self, oriented: Csr, hubs: int) -> Csr:
        return _graph_step("drop_hubs", oriented, hubs)

    def count_wedges(self, oriented: Csr) -> int:
        return _graph_step("count_wedges", oriented)

    def count_triangles(self, oriented: Csr) -> int:
        return _graph_step("count_triangles", oriented)


def _graph_step(name: str, graph: Csr, *arguments: int) -> Any:
    """On the device if there is room. Otherwise on the CPU, where a resulting graph then stays."""
    try:
        return getattr(graphs, name)(graph, *arguments)
    except MemoryError:
        pass  # leaving the handler frees the arrays that its traceback holds
    warnings.warn(
        "this graph is too large to prepare and count in the GPU's free memory; "
        "the steps that do not fit run on the CPU",
        RuntimeWarning,
        stacklevel=2,
    )
    on_host = Csr(graph.n, memory.download(graph.indptr), memory.download(graph.indices))
    return getattr(host_backend(), name)(on_host, *arguments)
