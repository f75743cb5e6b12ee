"""Offsets and counts have 64 bits. No test array is that large, so the compiler shows it."""

import importlib
import re
import subprocess

import numpy as np
import pytest
from gpu import needs
from gpu.standin import kernels

from mubtrace_gpu._backends.cuda.sources import INSTANCES, source
from mubtrace_gpu._backends.interface import Csr

STRICT = ["-Werror=conversion", "-Wno-sign-conversion", "-Wno-float-conversion"]
# Functions whose 32-bit products are no offsets: a place in a block of 256 threads, and phases.
SMALL = {"sum_down_tile", "binary_phase", "binary_hankel", "hankel_forms"}
NARROW = r"(?:const )?(?:int|unsigned int|u32|Index)"


def narrow_arithmetic(code, folder):
    """Where a kernel cuts an integer down unasked, or multiplies in 32 bits."""
    needs.compiler()
    dump = folder / "ssa"
    flags = ["-std=c++17", f"-I{kernels.HERE}", f"-fdump-tree-ssa={dump}", *STRICT]
    command = [kernels.COMPILER, *flags, "-S", "-o", folder / "s", "-x", "c++", "-"]
    done = subprocess.run(command, input=kernels.on_host(code), text=True, capture_output=True)
    if done.returncode:
        return re.findall(r"error: .*", done.stderr)
    faults = []
    for body in dump.read_text().split(";; Function ")[1:]:
        name = body.partition(" (")[0].removeprefix("mub::")
        narrow = set(re.findall(rf"(?m)^  {NARROW} ([\w.]+);", body))
        for result in re.findall(r"(?m)^  ([\w.]+) = \S+ \* \S+;", body):
            if name not in SMALL and {result, result.rpartition("_")[0]} & narrow:
                faults.append(f"a 32-bit product in {name}")
    return faults


@pytest.mark.parametrize("file", INSTANCES)
def test_no_kernel_computes_in_32_bits(file, tmp_path):
    assert "int64" not in INSTANCES[file][0]
    assert narrow_arithmetic(source(file, INSTANCES[file][0]), tmp_path) == []


@pytest.mark.parametrize(
    ("file", "right", "wrong"),
    [
        ("cubic", "y[slot_of(v, n)]", "y[v * 32 + threadIdx.x]"),
        ("columns", "i64(blockIdx.x) * blockDim.y", "blockIdx.x * blockDim.y"),
        ("columns", "const i64 at = row * k + j", "const int at = row * k + j"),
        ("signs", "Y[u * k + j] = sum", "Y[int(u) * int(k) + j] = sum"),
        ("triangles", "u64 count = 0", "u32 count = 0"),
        ("triangles", "add_to_total(total, count)", "add_to_total(total, u32(count))"),
    ],
)
def test_a_dropped_cast_is_found(file, right, wrong, tmp_path):
    code = source(file, INSTANCES[file][0])
    assert right in code
    assert narrow_arithmetic(code.replace(right, wrong), tmp_path)


def test_a_count_passes_32_bits_in_a_thread_a_warp_and_the_total(any_gpu, monkeypatch):
    """The kernel reads only the lengths of the rows that entries name, so one can be enormous."""
    monkeypatch.setattr(
        importlib.import_module("mubtrace_gpu._backends.cuda.launch"), "MAX_BLOCKS", 1
    )
    graph = Csr(1, np.array([0, 2**31 - 1], np.int32), np.zeros(2000, np.int32))
    assert any_gpu.count_wedges(graph) == 2000 * (2**31 - 1)
