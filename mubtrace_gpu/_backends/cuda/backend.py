"""The backend's operations. All run on the current device and stream."""

from __future__ import annotations

import math
from typing import Any, cast

import cupy
import numpy as np
from numpy.typing import NDArray

from ..._fields import Field, field_of_order
from .. import host_backend
from ..costs import GPU
from ..entries import Entries
from ..graphs import GraphKernels
from ..interface import Array, Backend, Csr, DType, HostBackend, Product, Stream, Structure, Values
from ..laplacians import Laplacian
from ..places import is_device_array
from ..recurrence import Recurrence
from ..reference import probes as reference_probes
from . import columns, layouts, memory, probes, spmm
from .entries import DeviceDenseEntries, DeviceSparseEntries
from .fallback import HostFallback
from .graphs import CupyGraphKernels
from .laplacians import LaplacianProduct
from .products import PanelledDenseProduct, SparseProduct
from .recurrence import FusedRecurrence


class CupyBackend(Backend):
    name = "cupy"
    xp = cupy
    costs = GPU
    flushes_denormals = True
    graphs: GraphKernels = CupyGraphKernels()

    def smoke_test(self) -> None:
        """Run a kernel of ours and one of CuPy's, which needs the CUDA headers besides NVRTC."""
        if cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())["major"] < 6:
            raise RuntimeError("a GPU before Pascal has no atomic addition of doubles")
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

    @property
    def most_eigenvalue_rows(self) -> float:
        # CUDA 12's Xsyevd is reported to work at 23,000 rows, and to fail from about 25,000.
        return 23_000 if cupy.cuda.runtime.runtimeGetVersion() < 13_000 else math.inf

    def for_graph(self) -> Backend:
        backend = CupyBackend()
        backend.graphs = cast(GraphKernels, HostFallback(backend))
        return backend

    @property
    def host(self) -> HostBackend:
        return host_backend()

    def to_device(self, array: Array) -> Array:
        return memory.upload(array)

    def free_bytes(self) -> float:
        return memory.free_bytes()

    def batch_columns(self, column_bytes: int, blocks: float) -> int:
        # A product gains little beyond 128 columns. Short ones are batched further, to spread the
        # cost of the launches. One block more than the caller's is AV, inside a step.
        column_bytes = max(column_bytes, 1)
        worthwhile = max(128, min(2**26 // column_bytes, 1024))
        in_memory = int(memory.free_bytes() * 0.75 / (column_bytes * (blocks + 1)))
        in_one_product = spmm.MAX_BLOCK_ENTRIES * 4 // column_bytes
        return 1 << (max(min(worthwhile, in_memory, in_one_product), 1).bit_length() - 1)

    def probes(self, stream: Stream, start: int, count: int, dtype: DType) -> Array:
        return probes.probes(stream, start, count, dtype)

    def basis_vectors(self, field: Field, bases: NDArray[Any], indices: NDArray[Any]) -> Array:
        return probes.basis_vectors(field, bases, indices)

    def sparse_product(self, matrix: Csr, dtype: DType) -> Product:
        return SparseProduct(self, matrix, dtype)

    def laplacian_product(self, laplacian: Laplacian, dtype: DType) -> Product:
        graph, n = laplacian.graph, laplacian.n
        if graph.on_device or graph.nbytes + 2 * n * dtype.itemsize <= self.room(n):
            return LaplacianProduct(self, laplacian, dtype)
        return SparseProduct(self, laplacian.formed(self.host), dtype)  # which streams it

    def dense_product(self, array: Array) -> Product:
        return PanelledDenseProduct(self, array)

    def column_dots(self, X: Array, Y: Array) -> Array:
        return columns.column_dots(X, Y)

    def update(self, V: Array, P: Array, b: Array) -> Array:
        return columns.update(V, P, b)

    def recurrence(self, block: Array, scale: float, length: float, least: float) -> Recurrence:
        return FusedRecurrence(self, block, scale, length, least)

    def entries(self, matrix: Csr | Array, origin: Csr | Array = None) -> Entries:
        if isinstance(matrix, Csr) and matrix.on_device:
            return DeviceSparseEntries(matrix, origin)
        if is_device_array(matrix):
            return DeviceDenseEntries(matrix, origin)
        return self.host.entries(matrix)

    def scan_structure(self, matrix: Csr) -> Structure:
        return layouts.scan_structure(matrix)

    def scan_values(self, data: Array) -> Values:
        return layouts.scan_values(data)
