"""Device arrays: NumPy arrays behind a wall, with only what CuPy has too.

To use more of CuPy, add its name and keywords to a table below. test_cupy_contract.py holds every
entry against the real wheel. NumPy's functions reach the same entries by dispatch (NEP 13, 18 and
35), as they reach CuPy's.
"""
# ruff: noqa: SIM905

import math
import operator
import sys
import types

import numpy as np

from .machine import Device, claim, machine

_COMPARISONS = "equal greater greater_equal less less_equal not_equal".split()
_REDUCTION = "axis keepdims"
# name: the keywords allowed. NumPy computes the result.
FUNCTIONS = {
    **dict.fromkeys(
        "abs absolute add cbrt conj conjugate cos divide exp exp2 hypot isfinite isnan log log1p "
        "log2 logical_and logical_not logical_or matmul maximum minimum multiply negative rint "
        "sign sin sqrt square subtract".split(),
        "out",
    ),
    # An operator with a NumPy scalar on its left calls one of these.
    **dict.fromkeys(
        [*_COMPARISONS, *"bitwise_and bitwise_or floor_divide power remainder".split()], ""
    ),
    **dict.fromkeys("all amax amin any argmax argmin max min".split(), _REDUCTION),
    **dict.fromkeys("mean prod sum".split(), f"{_REDUCTION} dtype"),
    **dict.fromkeys("concatenate count_nonzero diff repeat sort stack take".split(), "axis"),
    **dict.fromkeys("empty full ones zeros".split(), "dtype order"),
    **dict.fromkeys("empty_like full_like ones_like zeros_like".split(), "dtype order shape"),
    **dict.fromkeys("arange ascontiguousarray asfortranarray eye".split(), "dtype"),
    **dict.fromkeys(
        "array_equal bincount broadcast_to clip column_stack copyto diag diagonal dot "
        "flatnonzero hstack imag nonzero outer real tril triu vstack where".split(),
        "",
    ),
    "argsort": "axis kind",
    "cumsum": "axis dtype out",
    "searchsorted": "side",
    "linalg.norm": "axis keepdims",
}
METHODS = {
    **dict.fromkeys("all any argmax argmin max min".split(), _REDUCTION),
    **dict.fromkeys("mean sum".split(), f"{_REDUCTION} dtype"),
    **dict.fromkeys(
        "conj conjugate diagonal dot fill nonzero ravel reshape sort transpose view".split(), ""
    ),
    "astype": "order copy",
    "copy": "order",
    "cumsum": "axis dtype",
    "take": "axis",
}
# The size of the result depends on the data, or the library reads a status back.
_WAITING = {
    "bincount",
    "cholesky",
    "flatnonzero",
    "nonzero",
    "eigh",
    "eigvalsh",
    "lu_factor",
    "qr",
}
_REDUCTIONS = set(
    "all amax amin any argmax argmin count_nonzero max mean min norm prod sum".split()
)
_SHAPE_ONLY = {"diagonal", "reshape", "transpose", "view", "copy"}
_NO_LAUNCH = {"diagonal", "empty", "empty_like", "reshape", "transpose", "view"}
_MAY_KEEP = {"astype", "ascontiguousarray", "conj", "ravel"}  # no launch, if the argument will do
_ARRAY_FIRST_EXEMPT = {"arange", "empty", "eye", "full", "ones", "zeros"}


class ndarray:
    __hash__ = None

    def __init__(self, values):
        if values.dtype.kind not in "biufc" or values.dtype.char in "gG":
            raise ValueError(f"Unsupported dtype {values.dtype}")
        self._values = values
        self.device = Device(claim(values))

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
        if "out" in keywords:
            (keywords["out"],) = keywords["out"]
        if method != "__call__":  # CuPy has `reduce` and its like for few ufuncs
            raise TypeError(f"the stand-in has no {ufunc.__name__}.{method}")
        if not all(isinstance(x, _OPERANDS) for x in inputs):
            return NotImplemented
        if ufunc.__name__ in _COMPARISONS:  # NumPy makes an array of a scalar on the left
            inputs = [x.item() if isinstance(x, np.ndarray) and not x.ndim else x for x in inputs]
        return _namesake("numpy", ufunc.__name__)(*inputs, **keywords)

    def __array_function__(self, function, kinds, arguments, keywords):
        if not all(issubclass(kind, ndarray | np.ndarray) for kind in kinds):
            return NotImplemented
        return _namesake(function.__module__, function.__name__)(*arguments, **keywords)

    def __reduce__(self):
        return asarray, (self.get(order="A"),)

    @property
    def __cuda_array_interface__(self):
        return self._values.__array_interface__

    @property
    def data(self):
        return types.SimpleNamespace(ptr=self._values.ctypes.data if self.size else 0)

    @property
    def flags(self):
        flags = self._values.flags
        return types.SimpleNamespace(
            c_contiguous=flags.c_contiguous, f_contiguous=flags.f_contiguous
        )

    def get(self, order="C"):
        machine.counts.update(syncs=1, downloaded_bytes=self.nbytes)
        return np.array(self._values, order=order)

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or (arr.dtype, arr.shape) != (self.dtype, self.shape):
            raise TypeError("set takes a NumPy array of the same dtype and shape")
        if not (self.flags.c_contiguous or self.flags.f_contiguous):
            raise RuntimeError("Cannot set to non-contiguous array")
        machine.counts.update(uploads=1, uploaded_bytes=self.nbytes)
        self._values[...] = arr

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        found = self._values[_subscript(key)]
        machine.counts["launches"] += not np.may_share_memory(found, self._values)
        return wrap(found)

    def __setitem__(self, key, value):
        machine.counts["launches"] += 1
        unwrap(self)[_subscript(key)] = unwrap(value)

    def __repr__(self):
        return f"device {self._values!r}"


_OPERANDS = ndarray | np.ndarray | np.generic | int | float | complex


def _namesake(module, name):
    """The stand-in's function for one of NumPy's, which CuPy too finds by module and name."""
    from . import _modules

    if not hasattr(found := _modules().get(module.replace("numpy", "cupy", 1)), name):
        raise TypeError(f"the stand-in has no {module}.{name}: see standin/arrays.py")
    return getattr(found, name)


def unwrap(value):
    """What NumPy is given: the values of a device array, or a scalar, but never a host array."""
    if isinstance(value, ndarray):
        if value.device.id != machine.current.device:
            raise ValueError(
                f"The device where the array resides ({value.device.id}) is different from the "
                f"current device ({machine.current.device})"
            )
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def wrap(result):
    if isinstance(result, tuple):  # plain even where NumPy names the fields, as CuPy's qr is
        return tuple(map(wrap, result))
    return None if result is None else ndarray(np.asarray(result))


def _subscript(key):
    parts = []
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, np.ndarray | list):  # CuPy uploads these
            part = asarray(part)
        if isinstance(part, ndarray) and part.dtype == bool:
            machine.counts["syncs"] += 1
        parts.append(unwrap(part))
    return (*parts, ...) if all(part is not ... for part in parts) else tuple(parts)


def called_by_the_library():
    frame = sys._getframe()
    while frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith("mubtrace_gpu.")


def _refuse_cliffs(name, values, keywords):
    """Refuse what CuPy does badly at full size, at the small sizes of the tests.

    CUB spreads a reduction of a whole contiguous array over the device. Any other reduction gives
    each result one block of threads at most, so it may not be both long and of few results.
    """
    if name == "bincount" and (*values, None)[1] is None and called_by_the_library():
        raise AssertionError("without weights this is CUB's histogram: use label_counts")
    if name not in _REDUCTIONS:
        return
    x = values[0]
    narrow_sum = name == "sum" and x.dtype.kind in "iu" and x.itemsize < 8
    precompiled = x.dtype != bool and not narrow_sum and name not in ("all", "any", "count_nonzero")
    axis = values[1] if len(values) > 1 and name != "norm" else keywords.get("axis")
    length = x.size if axis is None else math.prod(np.take(x.shape, axis).flat)
    spread = (axis is None or x.ndim == 1) and (x.flags.c_contiguous or x.flags.f_contiguous)
    along_memory = spread or (x.flags.c_contiguous and axis == x.ndim - 1)
    if along_memory and not precompiled and called_by_the_library():
        raise AssertionError(
            f"CuPy takes seconds to compile {name} of {x.dtype}: see _backends/reductions.py"
        )
    if not spread and length >= 128 and length**2 > 16 * x.size > 0 and called_by_the_library():
        raise AssertionError(
            f"{name} of shape {x.shape}, strides {x.strides} and axis {axis} would leave most of "
            "a GPU idle: use reduced, of _backends/reductions.py"
        )


def apply(name, function, keywords_allowed, arguments, keywords):
    if unknown := set(keywords) - set(keywords_allowed.split()):
        raise TypeError(f"the stand-in's {name} has no keyword {unknown}: see standin/arrays.py")
    machine.counts["syncs"] += name in _WAITING
    if name == "repeat" and isinstance(arguments[1], ndarray):
        machine.counts["syncs"] += 1
    values = [
        a._values if name in _SHAPE_ONLY and a is arguments[0] else unwrap(a) for a in arguments
    ]
    _refuse_cliffs(name, values, keywords)
    machine.raise_if_planted(name.strip("_"))
    with np.errstate(all="ignore"):  # a GPU reports no floating-point error
        result = function(*values, **{key: unwrap(value) for key, value in keywords.items()})
    if name in ("empty", "empty_like"):  # NaN, or −1
        result.ravel("K").view(np.uint8).fill(255)
    kept = name in _MAY_KEEP and np.may_share_memory(result, values[0])
    machine.counts["launches"] += not (kept or name in _NO_LAUNCH)
    for given, value in zip(arguments, values, strict=True):
        if result is value and isinstance(given, ndarray):
            return given
    return wrap(result)


def function(path):
    name, compute = path.rpartition(".")[2], operator.attrgetter(path)(np)

    def call(*arguments, **keywords):
        if name not in _ARRAY_FIRST_EXEMPT and not isinstance(compute, np.ufunc):
            first = arguments[0][0] if isinstance(arguments[0], list | tuple) else arguments[0]
            if not isinstance(first, ndarray):
                raise TypeError(f"Unsupported type {type(first)}")
        return apply(name, compute, FUNCTIONS[path], arguments, keywords)

    return call


def asarray(a, dtype=None, order=None):
    if hasattr(a, "__cuda_array_interface__") and not isinstance(a, ndarray):
        a = a._array  # another library's view of one of ours
    if isinstance(a, ndarray):
        a = a if a.device.id == machine.current.device else a.copy()
        return a.astype(dtype or a.dtype, order=order or "K", copy=False)
    values = np.array(a, dtype, order=order or "K")
    machine.counts.update(uploads=1, uploaded_bytes=values.nbytes)
    return ndarray(values)


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def _method(name, keywords_allowed=""):
    def call(*arguments, **keywords):
        return apply(name, getattr(np.ndarray, name), keywords_allowed, arguments, keywords)

    return call


def _operator(name):
    method = _method(name)

    def call(self, *other):
        if other and not isinstance(other[0], _OPERANDS):
            return NotImplemented
        return method(self, *other)

    return call


for _name, _keywords in METHODS.items():
    setattr(ndarray, _name, _method(_name, _keywords))
for _name in "dtype itemsize nbytes ndim shape size strides".split():
    setattr(ndarray, _name, property(operator.attrgetter(f"_values.{_name}")))
for _name in ("T", "real", "imag"):
    setattr(ndarray, _name, property(lambda self, name=_name: wrap(getattr(self._values, name))))
for _name in "add sub mul truediv floordiv mod pow and or xor lshift rshift".split():
    for _form in ("", "r", "i"):
        setattr(ndarray, f"__{_form}{_name}__", _operator(f"__{_form}{_name}__"))
for _name in "matmul rmatmul eq ne lt le gt ge neg pos abs invert".split():
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _kind in (bool, int, float, complex):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()))
