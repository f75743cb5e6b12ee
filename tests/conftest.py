import contextlib
import gc
import os
import types

# Parallel test workers fill the cores already, and the threads of BLAS and PyTorch spin while they
# wait. Ours do not, and two keep them under test. This must come before NumPy is imported.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("MUBTRACE_NUM_THREADS", "2")

import hypothesis
import pytest
from gpu import emulator, needs, standin

import mubtrace_gpu as mt
from mubtrace_gpu._plan.switch import restricted

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


if "PYTEST_XDIST_WORKER" in os.environ:
    emulator.follow_parent()
AVAILABLE = mt.available_backends()
ON_STANDIN = "cupy" not in AVAILABLE
if ON_STANDIN:
    os.environ["CUPY_PYLOPS"] = "0"  # or PyLops would adopt the stand-in for good


@pytest.fixture(params=["cupy"] * ON_STANDIN + AVAILABLE)
def backend(request):
    """The name of each backend in turn. Without a GPU, "cupy" runs on tests/gpu/standin."""
    if request.param == "cupy" and ON_STANDIN:
        needs.compiler()
        with standin.installed():
            yield request.param
    else:
        yield request.param


@pytest.fixture(autouse=True)
def no_device_fault():
    """A fault of the emulated device fails its test, even if something caught it."""
    yield
    emulator.faults.raise_unexpected()


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """The clock of the library's forecasts, which stands still unless a test adds to `now`."""
    clock = types.SimpleNamespace(now=1.0)
    monkeypatch.setattr("mubtrace_gpu._sampling.progress.clock", lambda: clock.now)
    return clock


@pytest.fixture
def restrict():
    """The private switch of methods, for the rest of the test. It returns the record of calls."""
    with contextlib.ExitStack() as stack:
        yield lambda **names: stack.enter_context(restricted(**names))


@pytest.fixture
def only_sampling(restrict):
    """A small matrix then is treated as one that is too large for any exact method."""
    factors = [f"{kind} Cholesky" for kind in ("dense", "band", "sparse")]
    spectra = ["eigenvalues", "eigenvalues of components", "eigenvectors"]
    others = ["dense LU", "sparse LU", "exact power", "unit vectors", "walks"]
    restrict(without=[*factors, *spectra, *others])


@pytest.fixture
def small_demo(monkeypatch):
    """`mubtrace demo` then runs on tiny inputs, for tests of the names that it prints."""
    for name in "_SIZES", "_SIZES_FOR_NUMPY":
        monkeypatch.setattr(f"mubtrace_gpu._cli.demo.{name}", (2**9, 16, 6))


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the long tests instead of the quick")
    parser.addoption("--all", action="store_true", help="run the quick and the long tests")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Hide the modules and the tests, which live to the end, from the collector of cycles."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def is_marked(item, *marks):
    return any(map(item.get_closest_marker, marks))


def starts_cluster(item):
    return "client" in getattr(item, "fixturenames", ())


def is_long(item):
    return starts_cluster(item) or is_marked(item, "long", "large", "statistical")


def is_too_slow_without_gpu(item):
    backend = item.callspec.params.get("backend") if hasattr(item, "callspec") else None
    imitated = ON_STANDIN or emulator.is_installed()
    return imitated and backend == "cupy" and is_marked(item, "large", "statistical")


def pytest_collection_modifyitems(config, items):
    items[:] = [item for item in items if not is_too_slow_without_gpu(item)]
    items.sort(key=starts_cluster)  # it lives to the end, and takes 8% of a core even when idle
    if not config.getoption("all"):
        long = config.getoption("long")
        config.hook.pytest_deselected(items=[item for item in items if is_long(item) != long])
        items[:] = [item for item in items if is_long(item) == long]
