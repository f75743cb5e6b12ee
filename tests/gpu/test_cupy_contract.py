"""What the emulated device cannot show: lines that it does not reach, and the real cuSPARSE.

Each CuPy name and keyword in our source is looked up in the wheel, whether or not a test reaches
it. The real cuSPARSE builds our descriptors, which needs no device.
"""

import ast
import importlib.metadata
import importlib.util
import inspect
import pkgutil
import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from gpu import emulator, needs
from gpu.awkward import DTYPES, INDEX_TYPES
from gpu.standin import arrays

import mubtrace_gpu

CUSPARSE = "cupy_backends.cuda.libs.cusparse"
# What these names stand for, wherever the library uses them.
ALIASES = {
    "cupy": "cupy",
    "xp": "cupy",
    "cupyx": "cupyx",
    "runtime": "cupy.cuda.runtime",
    "cusparse": CUSPARSE,
    "pool": "cupy.cuda.memory.MemoryPool",
}


@pytest.fixture(autouse=True)
def cupy():
    needs.cupy_wheel()
    import cupy
    import cupyx.scipy.sparse  # noqa: F401
    from cupy_backends.cuda.libs import cusparse  # noqa: F401

    return cupy


def parameters(function):
    """The names of a function's parameters, from its docstring if Cython hides them; or None."""
    try:
        signature = inspect.signature(function)
        kinds = [parameter.kind for parameter in signature.parameters.values()]
        if inspect.Parameter.VAR_KEYWORD not in kinds:
            return [name for name in signature.parameters if name != "self"]
    except (TypeError, ValueError):
        pass
    found = re.match(r"\s*[\w.]+\((.*?)\)( ->.*)?$", (function.__doc__ or "").partition("\n")[0])
    if not found:
        return None
    names = [part.split("=")[0].split()[-1] for part in found[1].split(",") if part.strip()]
    return [name for name in names if name not in ("self", "/", "*")]


def dotted(node):
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "library_of":
        return "cupy"
    if isinstance(node, ast.Name):
        return ALIASES.get(node.id)
    if isinstance(node, ast.Attribute):
        if node.attr == "xp":
            return "cupy"
        if (parent := dotted(node.value)) and node.attr != "__version__":
            return f"{parent}.{node.attr}"
    return None


def faults_in(text):
    """(the CuPy names that this source uses, the uses that the real CuPy would refuse)."""
    used, faults = set(), []
    for node in ast.walk(ast.parse(text)):
        call = node if isinstance(node, ast.Call) else None
        name = dotted(call.func if call else node)
        if name is None:
            continue
        used.add(name)
        try:
            target = pkgutil.resolve_name(name)
        except AttributeError:
            faults.append(f"{name} does not exist")
            continue
        if call and not isinstance(target, sys.modules["cupy"].ufunc):
            known = parameters(target)
            if known is None:
                continue
            faults += [
                f"{name} has no {k.arg}" for k in call.keywords if k.arg not in [*known, None]
            ]
            if len(call.args) > len(known) and name != "cupy.einsum":
                faults.append(f"{name} takes at most {len(known)} arguments")
    return used, faults


def test_every_name_and_keyword_in_the_library_exists():
    used = set()
    for path in Path(mubtrace_gpu.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if re.search(r"\bxp\b|import cupy|library_of", text):
            names, faults = faults_in(text)
            assert not faults, path
            used |= names
    assert {"cupy.RawKernel", "cupy.flatnonzero", f"{CUSPARSE}.spMM"} <= used


@pytest.mark.parametrize(
    "slip",
    [
        "backend.xp.errstate()",
        "xp.amax(x, initial=0)",
        "cupy.RawKernel(code, name, flags=())",
        "cusparse.dnMatSetValues(a, b, c)",
        "cusparse.CUSPARSE_SPMM_CSR_ALG2",
    ],
)
def test_the_scan_catches_a_slip(slip):
    assert faults_in(slip)[1]


def test_the_standin_allows_no_keyword_that_cupy_lacks(cupy):
    table = {f"cupy.{name}": keywords for name, keywords in arrays.FUNCTIONS.items()}
    table |= {f"cupy.ndarray.{name}": keywords for name, keywords in arrays.METHODS.items()}
    table |= {"cupy.ndarray.get": "order", "cupy.cuda.Stream.__init__": ""}
    for name, keywords in table.items():
        real = pkgutil.resolve_name(name)
        if isinstance(real, cupy.ufunc):
            assert set(keywords.split()) <= {"out", "dtype"}, name
        elif keywords:
            documented = re.findall(r"(?m)^\s+(\w+)(?: \(.*\))?:", real.__doc__)
            assert set(keywords.split()) <= set(parameters(real) or documented), name


def unbacked(cupy, shape, dtype, address=2**20):
    """A real CuPy array at a made-up address, good for all that launches no kernel."""
    memory = cupy.cuda.UnownedMemory(address, 2**16, None, device_id=0)
    return cupy.ndarray(shape, dtype, cupy.cuda.MemoryPointer(memory, 0))


# NumPy hands each of these to the library of the array that it is given as `like`. To `eye`, `full`
# and `ones` it adds `device=None`, which CuPy refuses.
CREATORS = {"arange", "asarray", "ascontiguousarray", "asfortranarray", "empty", "zeros"}


def test_the_library_gives_like_only_where_it_serves():
    found = set()
    for path in Path(mubtrace_gpu.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and "like" in [k.arg for k in node.keywords]:
                found.add(ast.unparse(node.func))
    assert "np.zeros" in found
    assert {name[3:] for name in found if name.startswith("np.")} <= CREATORS


@pytest.mark.parametrize("index", INDEX_TYPES)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_real_cusparse_accepts_our_descriptors(cupy, monkeypatch, dtype, index):
    """Descriptors need no GPU. The two calls that do are held to their number of arguments."""
    if emulator.is_installed():
        pytest.skip("the emulated device has taken the real cuSPARSE's place")
    from cupy_backends.cuda.libs import cusparse

    from mubtrace_gpu._backends.cuda import spmm

    calls = {}
    for name in "spMM_bufferSize", "spMM":

        def record(*arguments, name=name, names=parameters(getattr(cusparse, name))):  # noqa: B008
            assert all(isinstance(argument, int) for argument in arguments)
            calls[name] = types.SimpleNamespace(**dict(zip(names, arguments, strict=True)))
            return 0

        monkeypatch.setattr(cusparse, name, record)
    monkeypatch.setattr(cupy.cuda.device, "get_cusparse_handle", lambda: 1)
    monkeypatch.setattr(cupy, "empty", lambda size, dtype: unbacked(cupy, (size,), dtype))
    shapes = [((4,), index), ((9,), index), ((9,), dtype), *[((5, 7), dtype), ((3, 7), dtype)] * 2]
    made = [unbacked(cupy, *each, address=(i + 1) << 20) for i, each in enumerate(shapes)]
    plan = spmm._Plan(spmm.Panel(5, *made[:3]), *made[3:5])
    plan.run(*made[5:])

    call, value_type = calls["spMM"], cupy._core._dtype.to_cuda_dtype(dtype)
    A, B, C = cusparse.csrGet(call.matA), *map(cusparse.dnMatGet, (call.matB, call.matC))
    assert (A.rows, A.cols, A.nnz, A.valueType, call.computeType) == (3, 5, 9, *[value_type] * 2)
    assert (A.rowOffsets, A.colIdx, A.values) == tuple(a.data.ptr for a in made[:3])
    assert A.colIdxType == getattr(cusparse, f"CUSPARSE_INDEX_{np.iinfo(index).bits}I")
    for block, array in zip((B, C), made[5:], strict=True):
        assert (block.rows, block.cols, block.ld, block.values) == (*array.shape, 7, array.data.ptr)
        assert (block.order, block.valueType) == (cusparse.CUSPARSE_ORDER_ROW, value_type)
    (header,) = (f for f in importlib.metadata.files("nvidia-cusparse") if f.name == "cusparse.h")
    assert re.search(rf"CUSPARSE_SPMM_CSR_ALG2\s*= {call.alg},", header.read_text())
