"""The emulated device catches faults that the stand-in passes, and refuses what it lacks.

Among them are an overrun within the pool's padding, a misaligned load, and reliance on denormals or
on an unfused product.
"""

import importlib
import subprocess
import sys
from pathlib import Path

import cupy
import numpy as np
import pytest
from gpu import emulator, standin

from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._backends.cuda import sources


def launch(xp, body, x, threads=1):
    """Run a kernel with this body on the array x, and return x."""
    kind = {"float32": "float", "float64": "double"}[x.dtype.name]
    code = f'namespace mub {{ extern "C" __global__ void planted({kind}* x) {{ {body} }} }}'
    xp.RawKernel(code, "planted")((1,), (threads,), (x,))
    return x.get()


def with_denormals(xp):
    assert launch(xp, "x[0] *= x[0];", xp.full(1, 1e-20, np.float32))[0] > 0


def without_fused_products(xp):
    assert launch(xp, "x[0] = x[0] * x[1] + x[2];", xp.asarray([0.1, 10, -1]))[0] == 0


def with_a_name_of_the_host_s_library(xp):
    assert launch(xp, "x[0] = INFINITY;", xp.zeros(1))[0] == np.inf


def with_a_contiguous_product(xp):
    assert (xp.ones((3, 4)).T * 2).flags.f_contiguous


@pytest.mark.parametrize(
    ("assumption", "error"),
    [
        (with_denormals, AssertionError),
        (without_fused_products, AssertionError),
        (with_a_name_of_the_host_s_library, cupy.cuda.compiler.CompileException),
        (with_a_contiguous_product, AssertionError),
    ],
)
def test_an_assumption_that_only_the_stand_in_meets(assumption, error):
    with standin.installed():
        assumption(importlib.import_module("cupy"))
    with pytest.raises(error):
        assumption(cupy)


PAIR = "struct alignas(16) Pair { double a, b; };"


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("x[0] = x[3] * 0;", "an illegal address"),  # within what the pool rounds up to
        ("x[0] = x[-1] * 0;", "an illegal address"),
        (f"{PAIR} Pair p = *(Pair*)(x + 1); x[0] = p.a * p.b;", "a misaligned address"),
        ("__shared__ volatile double s[2]; x[0] = s[int(x[0]) + 1];", "beyond shared memory"),
    ],
)
def test_an_access_that_only_the_stand_in_allows(body, fault):
    with standin.installed():
        xp = importlib.import_module("cupy")
        launch(xp, body, xp.ones(3))
    with emulator.expected(fault):
        launch(cupy, body, cupy.ones(3))
    assert launch(cupy, "x[0] = 2;", cupy.ones(3))[0] == 2


def test_an_overrun_in_one_of_our_kernels(monkeypatch):
    """It reads one value too many, which changes no count unless that is 0 or not finite."""
    right, wrong = "e < size; e += thread_total()", "e <= size; e += thread_total()"
    launching = importlib.import_module("mubtrace_gpu._backends.cuda.launch")
    monkeypatch.setattr(
        launching, "source", lambda *key: sources.source(*key).replace(right, wrong)
    )
    monkeypatch.setattr(launching, "_kernel", launching._kernel.__wrapped__)
    with emulator.expected("check_values: an illegal address"):
        get_backend("cupy").scan_values(cupy.ones(5))


def test_memory_that_is_freed_the_host_s_or_another_device_s():
    code = 'extern "C" __global__ void clear(double* x) { *x = 0; }'
    with cupy.cuda.Device(1):
        elsewhere = cupy.zeros(1)
    for address in cupy.zeros(1).data.ptr, np.zeros(1).ctypes.data, elsewhere.data.ptr:
        with emulator.expected("an illegal address"):
            cupy.RawKernel(code, "clear")((1,), (1,), (np.uint64(address),))


def test_memory_that_nothing_has_written_is_not_a_number():
    cupy.zeros(4)
    assert np.isnan(cupy.empty(4).get()).all()
    assert np.isnan(launch(cupy, "__shared__ volatile double s[2]; x[0] = s[1];", cupy.ones(1)))


def test_a_shuffle_from_a_lane_that_has_ended_gives_no_number():
    body = "if (threadIdx.x) return; x[0] += __shfl_down_sync(~0u, x[0], 1);"
    assert np.isnan(launch(cupy, body, cupy.ones(1), threads=32))


def test_a_launch_on_another_device_s_stream():
    code = 'extern "C" __global__ void idle() {}'
    with cupy.cuda.Device(1):
        stream = cupy.cuda.Stream()
    with emulator.expected("belongs to another device"):
        cupy.RawKernel(code, "idle")((1,), (1,), (), stream=stream)


def test_a_barrier_that_is_never_passed_and_a_block_that_is_too_large():
    body = "if (threadIdx.x) __syncthreads(); else x[0] = __shfl_down_sync(~0u, x[0], 1);"
    with emulator.expected("never reach"):
        launch(cupy, body, cupy.ones(1), threads=32)
    with emulator.expected("an invalid launch"):
        launch(cupy, body, cupy.ones(1), threads=2048)


def test_a_library_is_given_too_short_an_array():
    from cupy_backends.cuda.libs import cublas

    A, one = cupy.ones((3, 3)), np.ones(1)
    arguments = 0, 0, 4, 3, 3, one.ctypes.data, A.data.ptr, 4, A.data.ptr, 3, one.ctypes.data
    with emulator.expected("an illegal address"), pytest.raises(cublas.CUBLASError):
        cublas.dgemm(cupy.cuda.device.get_cublas_handle(), *arguments, A.data.ptr, 4)


@pytest.mark.parametrize(
    ("body", "what"),
    [
        ('asm volatile("nanosleep.u32 1;");', "the instruction nanosleep.u32"),
        ('float a; asm volatile("min.NaN.f32 %0, %0, %0;" : "+f"(a));', "the instruction min.NaN"),
        ("x[0] = clock64();", "clock64"),
        ('printf("%f", x[0]);', "the external function vprintf"),
    ],
)
def test_an_unknown_instruction_fails_loudly(body, what):
    with emulator.expected(what):
        launch(cupy, body, cupy.ones(1))


def test_an_unknown_call_fails_loudly():
    with emulator.expected("the driver's call mallocManaged"):
        cupy.cuda.malloc_managed(8)
    with emulator.expected("the routine cusolverDnDgesvd"), pytest.raises(RuntimeError):
        cupy.linalg.svd(cupy.eye(2))


@pytest.mark.parametrize(
    ("last_line", "status", "said"),
    [
        ("print(sys.argv[1:], float(cupy.ones(3).sum()))", 0, "['--word'] 3.0"),
        ("sys.exit(3)", 3, ""),
        ("with contextlib.suppress(BaseException): cupy.cuda.malloc_managed(8)", 1, "lacks"),
    ],
)
def test_a_script_ends_with_its_status_or_with_a_fault_that_it_hid(
    tmp_path, last_line, status, said
):
    (script := tmp_path / "script.py").write_text(f"import contextlib, sys, cupy\n{last_line}\n")
    command = [sys.executable, Path(__file__).parents[1] / "emulate.py", script, "--word"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, said in done.stdout + done.stderr) == (status, True), done.stderr
