"""Offsets and counts have 64 bits. No test array is that large, so the compiler shows it.

g++ must find no silent narrowing, and its intermediate code is searched for 32-bit products. Two
sums are also run past 2³².
"""

import importlib
import re
import subprocess

import numpy as np
import pytest
from gpu import needs
from gpu.common.building import COMPILER, TESTS
from gpu.standin import kernels

from mubtrace_gpu._backends.cuda.sources import INSTANCES, source
from mubtrace_gpu._backends.interface import Csr

STRICT = ["-Werror=conversion", "-Wno-sign-conversion", "-Wno-float-conversion"]
# Functions whose 32-bit products are no offsets: a place in a block of 256 threads, and phases.
SMALL = {"sum_down_tile", "binary_phase", "binary_hankel", "hankel_forms"}
NARROW = "int|unsigned int|u32"


def narrow_arithmetic(code, folder):
    """Where a kernel cuts an integer down unasked, or multiplies in 32 bits."""
    needs.compiler()
    dump = folder / "ssa"
    includes = [f"-I{TESTS / name}" for name in ("common", "standin")]
    flags = ["-std=c++17", *includes, f"-fdump-tree-ssa={dump}", *STRICT]
    command = [COMPILER, *flags, "-S", "-o", folder / "s", "-x", "c++", "-"]
    done = subprocess.run(command, input=kernels.on_host(code), text=True, capture_output=True)
    if done.returncode:
        return re.findall(r"error: .*", done.stderr)
    wide_indices = re.search(r"(?m)^#define MUB_\w+ long long$", code)
    faults, types = [], NARROW if wide_indices else f"{NARROW}|Index"
    for body in dump.read_text().split(";; Function ")[1:]:
        name = body.partition(" (")[0].removeprefix("mub::")
        narrow = set(re.findall(rf"(?m)^  (?:const )?(?:{types}) ([\w.]+);", body))
        for result in re.findall(r"(?m)^  ([\w.]+) = \S+ \* \S+;", body):
            if name not in SMALL and {result, result.rpartition("_")[0]} & narrow:
                faults.append(f"a 32-bit product in {name}")
    return faults


def faults_in(file, folder, right="", wrong=""):
    """Narrow indices show a product that overflows, and wide ones an index that is cut down."""
    narrow, wide = INSTANCES[file][0], INSTANCES[file][-1]
    assert "int64" not in narrow
    assert ("int64" in wide) == ("int32" in narrow)
    codes = [source(file, dtype) for dtype in (narrow, wide)]
    assert right in codes[0]
    return [f for code in codes for f in narrow_arithmetic(code.replace(right, wrong), folder)]


@pytest.mark.parametrize("file", INSTANCES)
@pytest.mark.long
def test_no_kernel_computes_in_32_bits(file, tmp_path):
    assert faults_in(file, tmp_path) == []


@pytest.mark.parametrize(
    ("file", "right", "wrong"),
    [
        ("cubic", "y[slot_of(v, n)]", "y[v * 32 + threadIdx.x]"),
        ("columns", "i64(blockIdx.x) * blockDim.y", "blockIdx.x * blockDim.y"),
        ("columns", "const i64 at = row * k + j", "const int at = row * k + j"),
        ("signs", "Y[u * k + j] = sum", "Y[int(u) * int(k) + j] = sum"),
        ("triangles", "const i64 u_begin =", "const int u_begin ="),
        ("graphs", "const i64 end = indptr[hubs + i]", "const int end = indptr[hubs + i]"),
        ("triangles", "u64 count = 0", "u32 count = 0"),
        ("triangles", "add_to_total(total, count)", "add_to_total(total, u32(count))"),
    ],
)
@pytest.mark.long
def test_a_dropped_cast_is_found(file, right, wrong, tmp_path):
    assert faults_in(file, tmp_path, right, wrong)


def test_a_count_passes_32_bits_in_a_thread_a_warp_and_the_total(any_gpu, monkeypatch):
    """The kernel reads only the lengths of the rows that entries name, so one can be enormous."""
    monkeypatch.setattr(
        importlib.import_module("mubtrace_gpu._backends.cuda.launch"), "MAX_BLOCKS", 1
    )
    graph = Csr(1, np.array([0, 2**31 - 1], np.int32), np.zeros(2000, np.int32))
    assert any_gpu.graphs.count_paths(graph) == 2000 * (2**31 - 1)


def test_a_piece_s_sum_of_y_passes_32_bits(any_gpu):
    """Only rows of 2²³ entries make y that large, so it is given."""
    cuda = importlib.import_module("mubtrace_gpu._backends.cuda.launch")
    n, on = 256, any_gpu.to_device
    indptr, indices = np.int32([0] + [n] * n), np.arange(n, dtype=np.int32)
    longest, y = np.int32([2**30]), np.full((n, 32), 2**30, np.int32)
    partial = any_gpu.xp.empty((1, 32), np.float64)
    arguments = on(indptr), on(indices), n, on(longest), on(y), partial
    cuda.launch("cubic.narrow_forms", np.int32, cuda.in_pieces(n, 1), *arguments)
    assert (any_gpu.to_host(partial) == n * 2.0**60).all()
