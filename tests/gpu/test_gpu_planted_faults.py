"""The proof can fail: the stand-in, the shim and the selftest each catch faults."""

import importlib
import re

import numpy as np
import pytest
from gpu import test_gpu_kernels as proofs

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.cuda.sources import kernel_folder, source
from mubtrace_gpu._cli import main

DOUBLE = """namespace mub {
extern "C" __global__ void twice(const float* x, long long n, float* y) {
    if (threadIdx.x < n) y[threadIdx.x] = 2 * x[threadIdx.x];
}
extern "C" __global__ void stuck() { if (threadIdx.x) __syncthreads(); }
extern "C" __global__ void square(int* x) { *x *= *x; }
extern "C" __global__ void shift(int* x) { *x = 1 << *x; }
extern "C" __global__ void beyond(int* x) { __shared__ int two[2]; two[*x] = 1; *x = two[0]; }
extern "C" __global__ void turn(const int* x, int* y) { y[threadIdx.x] = x[threadIdx.x ^ 1]; }
extern "C" __global__ void late(int* x, int* y) {
    y[blockIdx.x] = *x;
    asm volatile("" ::: "memory");
    if (*x == 0 && blockIdx.x == 1) *x = 1;
}
}"""


@pytest.fixture
def cupy(machine):
    return importlib.import_module("cupy")


def test_launches_are_checked_against_the_signature(cupy):
    twice, x, n = cupy.RawKernel(DOUBLE, "twice"), cupy.ones(4, np.float32), np.int64(4)
    y, frozen = cupy.empty_like(x), x.copy()
    frozen._values.flags.writeable = False
    with cupy.cuda.Device(1):
        elsewhere = x.copy()
    for grid, arguments, message in [
        ((1,), (x, n), "takes 3 arguments"),
        ((1,), (x, 4, y), "must be a NumPy int64"),
        ((1,), (x, np.int32(4), y), "must be a NumPy int64"),
        ((1,), (x.astype(float), n, y), "device array of float32"),
        ((1,), (x.get(), n, y), "device array of float32"),
        ((1,), (x[::-1], n, y), "not contiguous"),
        ((1,), (x, n, frozen), "belongs to the caller"),
        ((1,), (elsewhere, n, y), "different from the current device"),
        ((0,), (x, n, y), "invalid launch"),
        ((1, 65536), (x, n, y), "invalid launch"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            twice(grid, (32,), arguments)
    with pytest.raises(AssertionError, match="never reach"):
        cupy.RawKernel(DOUBLE, "stuck")((1,), (32,), ())
    assert np.isnan(y.get()).all()
    twice((1,), (32,), (frozen, n, y))
    assert y.tolist() == [2, 2, 2, 2]


@pytest.mark.parametrize(
    "slip",
    [
        "x + host",
        "host * x",
        "host @ x",
        "x.__setitem__(slice(None), host)",
        "np.asarray(x)",
        "np.hypot(x, host)",
        "np.concatenate([host, x])",
        "cupy.concatenate([x, host])",
        "cupy.sum(host)",
        "x.max(initial=0)",
    ],
)
def test_device_and_host_arrays_do_not_mix(cupy, slip):
    with pytest.raises(TypeError):
        eval(slip, {"np": np, "cupy": cupy, "x": cupy.ones(3), "host": np.ones(3)})


@pytest.mark.parametrize("wait", ["float(x.sum())", "not x.any()", "x[x > 0]", "x.tolist()"])
def test_hidden_waits_are_counted(machine, cupy, wait):
    eval(wait, {"x": cupy.ones(3)})
    assert machine.counts["syncs"] == 1


def test_selftest_reports_on_every_available_backend(capsys):
    assert main(["selftest"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith(f"mubtrace-gpu {mt.__version__}, Python")
    assert lines[-1].endswith(f"checks passed on {', '.join(mt.available_backends())}")


def test_selftest_fails_on_a_fallback_and_says_where(machine, monkeypatch, capsys):
    monkeypatch.delattr("cupy_backends.cuda.libs.cusparse.spMM")
    monkeypatch.setattr("mubtrace_gpu._cli.known_answers._estimates", lambda backend: None)
    assert main(["selftest", "--backend", "cupy"]) == 1
    report = capsys.readouterr().out
    assert "FAILED     products" in report
    assert "direct cuSPARSE route failed" in report


def plant(monkeypatch, file, right, wrong):
    def spoilt(name, dtype):
        text = source(name, dtype)
        assert name != file or right in text
        return text.replace(right, wrong) if name == file else text

    launch = importlib.import_module("mubtrace_gpu._backends.cuda.launch")
    monkeypatch.setattr(launch, "source", spoilt)
    launch._kernel.cache_clear()


PLAIN = {
    "Add": "*p += x",
    "Or": "*p |= x",
    "Min": "if (x < *p) *p = x",
    "Max": "if (x > *p) *p = x",
    "CAS": "if (x == *p) ((*p = next), ...)",
}
ATOMICS = [
    pytest.param(path.name, line, found, id=f"{path.name}:{number}")
    for path in sorted((kernel_folder() / "cuda").iterdir())
    for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1)
    for found in re.finditer(r"\batomic(\w+)\(", line)
]


def on_graphs(gpu):
    proofs.test_graph_operations(gpu, None, np.int32)


def on_signs(gpu):
    proofs.test_products_from_seeds_where_rows_cross_pieces(gpu, None, proofs.F32, np.int32)


def on_ones(gpu):
    for longest in 300, 2**15:
        proofs.test_cubic_forms_at_the_edge_of_each_integer_width(gpu, np.int32, longest)


def on_credits(gpu):
    for hubs in 0, 300:
        with pytest.MonkeyPatch.context() as patch:
            proofs.check_credits(gpu, patch, proofs.with_cliques(401), np.int32, hubs)


def on_entries(gpu):
    proofs.test_components_where_many_links_lead_from_one_root(gpu, None, np.int32)
    for dtype in np.float64, np.complex128:
        proofs.test_passes_over_an_unsymmetric_matrix(gpu, None, dtype, np.int32)


# For each source that has atomics: a file that compiles it, and tests whose threads meet there.
CONTENDED = {
    "threads.cuh": ("triangles", on_graphs),
    "triangles.cu": ("triangles", on_graphs),
    "credits.cu": ("credits", on_credits),
    "graphs.cu": ("graphs", on_graphs),
    "signs.cu": ("signs", on_signs),
    "cubic.cu": ("cubic", on_ones),
    "values.cuh": ("entries", on_entries),
    "entries.cu": ("entries", on_entries),
}


@pytest.mark.parametrize(("name", "line", "found"), ATOMICS)
@pytest.mark.long
def test_any_atomic_made_plain_is_a_race(machine, monkeypatch, name, line, found):
    file, tests = CONTENDED[name]
    plain = (
        f"[](auto* p, auto x, auto... next) {{ auto old = *p; {PLAIN[found[1]]}; return old; }}("
    )
    plant(monkeypatch, file, line, line[: found.start()] + plain + line[found.end() :])
    machine.finds_races = True
    with pytest.raises(AssertionError, match="a race"):
        tests(get_backend("cupy"))


def test_an_array_given_as_both_input_and_output_is_watched(machine, cupy):
    machine.finds_races = True
    turn, x = cupy.RawKernel(DOUBLE, "turn"), cupy.zeros(2, np.int32)
    turn((1,), (2,), (x, x.copy()))
    with pytest.raises(AssertionError, match="a race"):
        turn((1,), (2,), (x, x))


def test_a_read_by_the_same_thread_of_another_block_is_remembered(machine, cupy):
    machine.finds_races = True
    with pytest.raises(AssertionError, match="a race"):
        cupy.RawKernel(DOUBLE, "late")((2,), (1,), tuple(cupy.zeros((2, 2), np.int32)))


@pytest.mark.parametrize(
    "rest", ["\n            if (int(threadIdx.x)", "\n            for (int t"], ids=["load", "read"]
)
def test_a_missing_warp_barrier_is_a_race(machine, monkeypatch, rest):
    plant(monkeypatch, "signs", "__syncwarp();" + rest, rest)
    machine.finds_races = True
    with pytest.raises(AssertionError, match="a race"):
        on_signs(get_backend("cupy"))


@pytest.mark.parametrize(
    ("file", "right", "wrong", "check"),
    [
        ("columns", "__syncthreads();\n        if (slot", "if (slot", "_products"),
        ("columns", "y.im - double(x.im)", "y.im + double(x.im)", "_products"),
        ("probes", "^ twist << 1)", ")", "_sign_products"),
        ("cubic", "y[i] = 0;", "y[i] += 0;", "_sign_products"),
        ("signs", "if (whole) {", "if (true) {", "_sign_products"),
        ("entries", "mirror < 0 ? 2 : 1", "1", "_passes"),
        ("inverse", "conj(L(b, c))", "L(b, c)", "_passes"),
        ("graphs", "keys[e] != keys[e - 1]", "true", "_counts"),
        ("triangles", "1ull << bit % 64", "1ull << bit % 32", "_counts"),
        ("credits", "carry &= ~planes[k]", "carry &= planes[k]", "_wedges"),
        ("credits", "q = popcount(word.other", "q = popcount(word.own", "_wedges"),
        ("walks", "first - begin, least", "0, least", "_passes"),
    ],
)
@pytest.mark.long
def test_a_fault_in_a_kernel_fails_its_check(machine, monkeypatch, file, right, wrong, check):
    plant(monkeypatch, file, right, wrong)
    checks = importlib.import_module("mubtrace_gpu._cli.known_answers")
    with pytest.raises(AssertionError, match="off by"):
        getattr(checks, check)(checks.get_backend("cupy"))


@pytest.mark.parametrize("kernel", ["square", "shift", "beyond"])
def test_undefined_arithmetic_is_caught(machine, cupy, kernel):
    machine.finds_races = True
    cupy.RawKernel(DOUBLE, kernel)((1,), (1,), (cupy.full(1, 1, np.int32),))
    with pytest.raises(AssertionError, match="undefined behaviour"):
        cupy.RawKernel(DOUBLE, kernel)((1,), (1,), (cupy.full(1, 2**16, np.int32),))
