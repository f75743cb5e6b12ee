"""Every instance of every kernel compiles for real GPUs, and keeps its values in registers."""

import pytest
from gpu import needs
from gpu.nvrtc_report import ARCHITECTURES, compile_kernels
from gpu.standin.kernels import kernel_names

from mubtrace_gpu._backends.cuda.sources import INSTANCES, kernel_folder, source


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(("file", "dtype"), [(f, d) for f in INSTANCES for d in INSTANCES[f]])
@pytest.mark.long
def test_compiles_without_warnings_or_spills(file, dtype, architecture):
    needs.cupy_wheel()
    code = source(file, dtype)
    usage, log = compile_kernels(code, architecture)
    assert sorted(usage) == sorted(kernel_names(code))
    assert log.count("warning #") == log.count("warning #177"), log  # an unused helper is no fault
    for name, used in usage.items():
        assert used.spill_bytes == used.stack_bytes == 0, name


def test_a_spill_is_noticed():
    needs.cupy_wheel()
    code = """extern "C" __global__ void crowded(double* x) {
        double kept[40];
        _Pragma("unroll") for (int i = 0; i < 40; ++i) kept[i] = x[i * threadIdx.x];
        __syncthreads();
        _Pragma("unroll") for (int i = 0; i < 40; ++i) x[i + threadIdx.x] = kept[i];
    }"""
    assert compile_kernels(code, 80, ("--maxrregcount=24",))[0]["crowded"].spill_bytes > 0


def test_every_file_is_listed_and_stands_alone():
    assert {path.stem for path in (kernel_folder() / "cuda").glob("*.cu")} == set(INSTANCES)
    for file, dtypes in INSTANCES.items():
        code = source(file, next(iter(dtypes)))
        assert code.isascii()
        assert '#include "' not in code
