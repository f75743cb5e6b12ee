"""The sorts of Thrust, and the reductions, scans and histograms of CUB, by NumPy.

The wheel holds these as machine code. CuPy's own rules still choose between them and its kernels.
"""

import math

import numpy as np

from . import device
from .faults import NotEmulatedError

_SEGMENT_THREADS = 256
_HISTOGRAM_BYTES = 2000  # of workspace a bin


def _view(x):
    """Return NumPy's view of a contiguous CuPy array."""
    flat = device.array(x.data.ptr, x.size, x.dtype)
    return flat.reshape(x.shape, order="C" if x.flags.c_contiguous else "F")


def _refuse(descending):
    if descending:
        raise NotEmulatedError("descending sorts")


def install():
    import cupy
    from cupy.cuda import cub, thrust

    def replacing(module):
        def add(function):
            assert hasattr(module, function.__name__)
            setattr(module, function.__name__, np.errstate(all="ignore")(function))
            return function

        return add

    def rows(address, shape, dtype):
        cupy.empty(math.prod(shape), dtype)  # a radix sort takes a second array from the pool
        return device.array(address, math.prod(shape), dtype).reshape(shape)

    @replacing(thrust)
    def sort(dtype, data, keys, shape, descending=False):
        _refuse(descending)
        rows(data, shape, dtype).sort()

    @replacing(thrust)
    def argsort(dtype, order, data, keys, shape, descending=False):
        _refuse(descending)
        rows(order, shape, np.intp)[...] = rows(data, shape, dtype).argsort(kind="stable")

    @replacing(thrust)
    def lexsort(dtype, order, keys, count, n):
        rows(order, (n,), np.intp)[...] = np.lexsort(rows(keys, (count, n), dtype))

    names = "SUM PROD MIN MAX ARGMIN ARGMAX CUMSUM CUMPROD".split()  # noqa: SIM905
    operations = {getattr(cub, f"CUPY_CUB_{name}"): getattr(np, name.lower()) for name in names}

    @replacing(cub)
    def device_reduce(x, op, reduce_axis, out_axis, out=None, keepdims=False):
        is_place = operations[op] in (np.argmin, np.argmax)
        axis = None if is_place else reduce_axis
        found = operations[op](_view(x), axis=axis, keepdims=keepdims)
        result = cupy.empty(found.shape, np.int64 if is_place else x.dtype)
        _view(result)[...] = found
        if out is None:
            return result
        out[...] = result
        return out

    @replacing(cub)
    def device_segmented_reduce(x, op, reduce_axis, out_axis, out=None, keepdims=False, size=0):
        """CUB gives each segment to one block, which is recorded here as a launch."""
        segments, stream = x.size // size, cupy.cuda.get_current_stream().ptr
        counts = x.size, segments, -(-size // _SEGMENT_THREADS)
        name, threads = "cub::DeviceSegmentedReduce", segments * _SEGMENT_THREADS
        device.note_launch(name, segments, threads, *counts, stream)
        return device_reduce(x, op, reduce_axis, out_axis, out, keepdims)

    @replacing(cub)
    def device_scan(x, op):
        x = cupy.ascontiguousarray(x)
        values = _view(x).reshape(-1)
        values[:] = operations[op](values, dtype=x.dtype)
        return x

    @replacing(cub)
    def device_histogram(x, counts, bins):
        cupy.empty(_HISTOGRAM_BYTES * counts.size, np.uint8)
        edges = _view(bins) if isinstance(bins, cupy.ndarray) else np.arange(bins)
        values = _view(cupy.ascontiguousarray(x))
        _view(counts)[...] = np.histogram(values[values < edges[-1]], edges)[0]
        return counts
