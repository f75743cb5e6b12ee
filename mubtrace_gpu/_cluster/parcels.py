"""What is sent to workers, and what they do with it."""

from __future__ import annotations

import contextlib
import copy
import functools
import io
import pickle
import threading
import uuid
import weakref
from typing import Any, NamedTuple

import numpy as np

from .._backends import backend_for
from .._backends.interface import Csr, DType, HostBackend
from .._backends.laplacians import Laplacian
from .._backends.places import on_host
from .._estimators.forms.sampler import Squares
from .._operators import as_operator
from .._operators.base import Meter, Operator, StoredOperator
from .._operators.mapped import MappedOperator
from .._operators.opaque import STEADY, OpaqueOperator
from .._operators.stored import LaplacianOperator, PatternOperator
from .._sampling.tally import Tally
from .._sampling.tasks import Task, evaluate_here

_PROTOCOL = 5  # the first that leaves arrays outside the pickle
_SUMS = Tally, Squares  # the results that add up over batches


def _downloaded(value: Any) -> Any:
    """Return the value with host copies of the device arrays in its tuples, lists and dicts."""
    if type(value) in (tuple, list):
        return type(value)(map(_downloaded, value))
    if type(value) is dict:
        return {key: _downloaded(item) for key, item in value.items()}
    return on_host(value)


def _pickled(content: Any, buffers: list[pickle.PickleBuffer]) -> bytes:
    """Return the content's pickle, and append the memory of its arrays to `buffers`.

    The arrays of this package's objects are pickled on the host, since a worker may have no GPU.
    Those of the caller's code are left as they are, since that code expects them so.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if str(type(value).__module__).partition(".")[0] == "mubtrace_gpu":
                return _downloaded(value.__reduce_ex__(_PROTOCOL))
            return super().reducer_override(value)

    file = io.BytesIO()
    Pickler(file, _PROTOCOL, buffer_callback=buffers.append).dump(content)
    return file.getvalue()


class Parcel:
    """A pickled object, whose host arrays are not copied.

    A task opens it, and not Dask's transport, so that a failure to do so reaches the caller.
    """

    def __init__(self, content: Any, what: str) -> None:
        buffers: list[pickle.PickleBuffer] = []
        try:
            self._pickled = _pickled(content, buffers)
        except Exception as error:
            raise TypeError(f"{what} cannot be pickled for the workers: {error}") from error
        self._buffers = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        self.token = uuid.uuid4().hex

    @property
    def nbytes(self) -> int:
        return len(self._pickled) + sum(buffer.nbytes for buffer in self._buffers)

    def open(self) -> Any:
        # The transport packs buffers end to end, and kernels need their elements aligned.
        self._buffers = [b.copy() if b.ctypes.data % 16 else b for b in self._buffers]
        return pickle.loads(self._pickled, buffers=self._buffers)


def pack_operator(operator: Operator, backend: str) -> Parcel:
    """Return the operator's entries on the host or its code, with the backend that was named."""
    if isinstance(operator, MappedOperator):
        content = operator.matrix.to_scipy()
    elif isinstance(operator, PatternOperator):
        content = operator.matrix
    elif isinstance(operator, LaplacianOperator):
        content = operator.laplacian
    else:
        parts = vars(operator)
        content = on_host(parts["array"]) if "array" in parts else parts["source"]
    # The caller's code has not been examined yet, if that is the workers' first task.
    terms = vars(operator).get("behaviour", STEADY).terms
    return Parcel((content, operator.dtype, backend, terms), "the operator")


def _unpack_operator(content: Any, dtype: DType, backend: str, terms: int | None) -> Operator:
    if isinstance(content, Csr):
        return PatternOperator(content, dtype, backend_for(backend, content.nnz))
    if isinstance(content, Laplacian):
        return LaplacianOperator(content, dtype, backend_for(backend, content.nnz))
    operator = as_operator(content, backend, np.finfo(dtype).dtype)
    if isinstance(operator, OpaqueOperator):
        # The caller has it examined once, and refuses any other.
        operator.observe(STEADY._replace(terms=terms))
    return operator


class Resident:
    """An operator on a worker, prepared on first use, for as long as Dask holds this object."""

    def __init__(self, parcel: Parcel) -> None:
        self._parcel, self._lock = parcel, threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return settle, (self._parcel,)

    @functools.cached_property
    def _operator(self) -> Operator:
        return _unpack_operator(*self._parcel.open()).allocated()  # here, for all the copies

    def evaluate(self, task: Task[Any], start: int, stop: int) -> Outcome:
        with self._lock:
            operator = copy.copy(self._operator)
        operator.meter = Meter()
        # Neither the caller's code nor a GPU's workspace can be shared between threads.
        shareable = isinstance(operator, StoredOperator) and isinstance(
            operator.backend, HostBackend
        )
        results: list[Any] = []
        with contextlib.nullcontext() if shareable else self._lock:
            for result in evaluate_here(operator, task, start, stop):
                if results and isinstance(result, _SUMS):
                    with np.errstate(over="ignore", invalid="ignore"):
                        result = results.pop() + result
                results.append(result)
        results = [
            each.mapped(on_host) if isinstance(each, _SUMS) else on_host(each) for each in results
        ]
        return Outcome(results, operator.meter.matvecs, operator.backend.name)


class Outcome(NamedTuple):
    """What a worker returns for one range of probes."""

    results: list[Any]
    matvecs: int
    backend: str


_residents: weakref.WeakValueDictionary[str, Resident] = weakref.WeakValueDictionary()


def settle(parcel: Parcel) -> Resident:
    """Return this process's one Resident for the parcel, also after another worker has died."""
    return _residents.setdefault(parcel.token, Resident(parcel))


def work(resident: Resident, task: Parcel, start: int, stop: int) -> Outcome:
    return resident.evaluate(task.open(), start, stop)
