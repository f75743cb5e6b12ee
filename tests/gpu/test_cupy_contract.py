"""The library's calls to CuPy, and the stand-in's idea of CuPy, against the real wheel."""

import ast
import importlib.metadata
import importlib.util
import inspect
import operator
import pkgutil
import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from gpu import needs, standin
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
# Importing these takes cuBLAS and cuSOLVER, a gigabyte that the proof does without.
NOT_IMPORTED = "cupyx.scipy.sparse.linalg", "cupyx.scipy.linalg"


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


def test_the_standin_invents_no_name_constant_or_parameter():
    for module, names in standin.contents().items():
        if module in NOT_IMPORTED:
            assert importlib.util.find_spec(module)
            continue
        for name, fake in names.items():
            real = getattr(importlib.import_module(module), name)
            if isinstance(fake, int):
                assert fake == real, name
            elif module == CUSPARSE and not isinstance(fake, type):
                assert parameters(fake) == parameters(real), name
            elif isinstance(fake, type) and issubclass(fake, Exception):
                assert issubclass(real, fake.__base__), name
            elif isinstance(fake, type) and fake.__module__.startswith("gpu."):
                missing = {n for n in dir(fake) if n[0] != "_" and not hasattr(real, n)}
                assert not missing, name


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


def test_linear_operator_is_as_the_standin_has_it(cupy):
    folder = Path(importlib.util.find_spec(NOT_IMPORTED[0]).origin).parent
    assert "import LinearOperator" in (folder / "__init__.py").read_text()
    spec = importlib.util.spec_from_file_location("interface", folder / "_interface.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    from mubtrace_gpu._operators.callables import has_block_product

    for kind in module.LinearOperator, standin.sparse.LinearOperator:
        assert has_block_product(kind((2, 2), abs, matmat=abs, dtype=float))
        assert not has_block_product(kind((2, 2), abs, dtype=float))
        with pytest.raises(ValueError, match="cannot reshape"):
            kind((2, 2), lambda x: x[1:], dtype=float).matvec(np.ones(2))


def test_triangular_solves_are_as_the_standin_has_them():
    folder = Path(importlib.util.find_spec(NOT_IMPORTED[1]).origin).parent
    assert "import solve_triangular" in (folder / "__init__.py").read_text()
    text = (folder / "_solve_triangular.py").read_text()
    (real,) = (n for n in ast.parse(text).body if getattr(n, "name", "") == "solve_triangular")
    ours = parameters(standin.linalg.solve_triangular)
    assert [argument.arg for argument in real.args.args][: len(ours)] == ours
    assert "a = cupy.array(a, dtype=dtype, order='F', copy=None)" in text


@pytest.mark.parametrize("library", ["cusparse", "cublas", "cusolver"])
def test_naming_a_library_loads_it_or_says_that_it_is_missing(cupy, library):
    try:
        outcome = getattr(cupy.cuda, library).__name__
    except ImportError as error:
        outcome = str(error)
    assert re.match(rf"cupy_backends.cuda.libs.{library}|Failure finding", outcome)


def unbacked(cupy, shape, dtype, address=2**20):
    """A real CuPy array at a made-up address, good for all that launches no kernel."""
    memory = cupy.cuda.UnownedMemory(address, 2**16, None, device_id=0)
    return cupy.ndarray(shape, dtype, cupy.cuda.MemoryPointer(memory, 0))


# NumPy hands each of these to the library of the array that it is given as `like`.
CREATORS = {
    "arange": (3,),
    "asarray": ([1, 2],),
    "ascontiguousarray": None,
    "asfortranarray": None,
    "empty": (3,),
    "zeros": (3,),
}
# It adds `device=None` to the keywords of these, which CuPy refuses.
REFUSED_CREATORS = {"eye": (3,), "full": (3, 1.0), "ones": (3,)}
TAKE_TWO = {
    *("array_equal", "broadcast_to", "copyto", "dot", "full_like", "outer", "repeat"),
    *("searchsorted", "take", "vdot"),
}


@pytest.fixture(params=["real", "stand-in"])
def either(request, cupy):
    """The real CuPy or the stand-in, and one of its vectors."""
    if request.param == "real":
        yield cupy, unbacked(cupy, (3,), np.float64)
    else:
        with standin.installed():
            yield sys.modules["cupy"], sys.modules["cupy"].ones(3)


def sample_call(path, x):
    """Arguments and keywords with which NumPy's function of this name accepts the vector x."""
    function = operator.attrgetter(path)(np)
    if path in CREATORS:
        return CREATORS[path] or (x,), {"dtype": np.float64, "like": x}
    if isinstance(function, np.ufunc):
        return (x,) * function.nin, dict.fromkeys(arrays.FUNCTIONS[path].split(), x)
    special = {"einsum": ("i", x), "where": (x, x, 0), "clip": (x, 0, 1)}
    if path == "concatenate" or path.endswith("stack"):
        special[path] = ([x, x],)
    count = 1 + (path in TAKE_TWO)
    return special.get(path, (x,) * count), dict.fromkeys(arrays.FUNCTIONS[path].split())


def test_numpy_hands_each_function_to_its_namesake_unchanged(either, monkeypatch):
    library, x = either
    for path in sorted({*arrays.FUNCTIONS, *CREATORS} - set(REFUSED_CREATORS)):
        function, (arguments, keywords) = operator.attrgetter(path)(np), sample_call(path, x)
        module = library.linalg if path.startswith("linalg.") else library
        assert operator.attrgetter(path)(library), path
        with monkeypatch.context() as patch:
            patch.setattr(module, function.__name__, lambda *a, **k: (a, k))
            passed, named = function(*arguments, **keywords)
        keywords.pop("like", None)
        assert list(map(id, passed)) == list(map(id, arguments)), path
        assert {k: id(v) for k, v in named.items()} == {k: id(v) for k, v in keywords.items()}, path


@pytest.mark.parametrize("name", REFUSED_CREATORS)
def test_like_does_not_serve_every_creator(either, name):
    with pytest.raises(TypeError, match="device"):
        getattr(np, name)(*REFUSED_CREATORS[name], like=either[1])


def test_the_library_gives_like_only_where_it_serves():
    found = set()
    for path in Path(mubtrace_gpu.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and "like" in [k.arg for k in node.keywords]:
                found.add(ast.unparse(node.func))
    assert "np.zeros" in found
    assert {name[3:] for name in found if name.startswith("np.")} <= set(CREATORS)


def test_a_numpy_scalar_on_the_left_reaches_the_library(either, monkeypatch):
    library, x = either
    for name, apply in ("multiply", operator.mul), ("power", operator.pow), ("less", operator.lt):
        monkeypatch.setattr(library, name, lambda *arguments: arguments)
        scalar, array = apply(np.float64(2), x)
        assert (isinstance(scalar, float), scalar, array is x) == (True, 2, True)


@pytest.mark.parametrize(
    "slip",
    [
        "np.ascontiguousarray(x)",
        "np.ascontiguousarray(np.ones(3), like=x)",
        "np.searchsorted(np.ones(3), x)",
        "np.where(True, x, 0)",
        "np.sqrt(x, where=True)",
        "np.hypot.reduce(x)",
        "np.max(x, initial=0)",
        "np.block([x, x])",
    ],
)
def test_dispatch_refuses_what_cupy_lacks(either, slip):
    with pytest.raises((TypeError, NotImplementedError, AttributeError)):
        eval(slip, {"np": np, "x": either[1]})


@pytest.mark.parametrize(
    "slip",
    [
        "host + x",
        "host.__iadd__(x)",
        "np.add(x, [1, 2, 3])",
        "np.maximum(x, np.array(1.0))",
        "np.sqrt(x, out=host)",
        "np.sqrt(host, out=x)",
        "np.where(x > 0, host, 0)",
        "np.concatenate([x, host])",
        "np.median(x)",
    ],
)
def test_the_standin_refuses_host_arrays_and_functions_outside_its_table(slip):
    """The real CuPy asks for its device before it looks at a ufunc's arguments."""
    with standin.installed(), pytest.raises(TypeError):
        eval(slip, {"np": np, "x": sys.modules["cupy"].ones(3), "host": np.ones(3)})


def test_views_that_the_backend_counts_on_copy_nothing(cupy):
    X = unbacked(cupy, (5, 6), np.float64)
    assert X.astype(np.dtype(float), order="C", copy=False) is X
    assert X.T.astype(np.dtype(float), order="F", copy=False).data.ptr == X.data.ptr
    assert np.ascontiguousarray(X, like=X) is X
    assert X.view(np.complex128).shape == (5, 3)
    assert X.view(np.complex128).view(np.float64).flags.c_contiguous
    assert (X[0].view(np.complex128).shape, X[1][2:].data.ptr) == ((3,), X.data.ptr + 64)
    assert (X.device.id, len(X), X[0][-1:].shape, X.diagonal().shape) == (0, 5, (1,), (5,))


@pytest.mark.parametrize("index", INDEX_TYPES)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_real_cusparse_accepts_our_descriptors(cupy, monkeypatch, dtype, index):
    """Descriptors need no GPU. The two calls that do are held to their number of arguments."""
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
