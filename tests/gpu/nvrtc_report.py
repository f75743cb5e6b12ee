"""Compile every kernel as CuPy would, and print its registers: python tests/gpu/nvrtc_report.py

Each figure is the registers of one thread, in the instance of the kernel that takes most, as the
assembler reports them for that architecture. They depend on the version of NVRTC. Nothing is run.

This needs the gpu-proof extra and no GPU. It uses private names of CuPy, which that extra pins.
"""

import io
import re
import sys
from pathlib import Path
from typing import NamedTuple

ARCHITECTURES = (75, 80, 90, 120)


class Usage(NamedTuple):
    registers: int
    stack_bytes: int
    spill_bytes: int


def compile_kernels(code, architecture, extra=()):
    """What each kernel uses, by its name, and the compiler's log."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda.compiler import _NVRTCProgram

    options = (
        *assemble_cupy_compiler_options(extra),
        *("-ftz=true", f"-arch=sm_{architecture}", "--device-as-default-execution-space"),
        "--ptxas-options=-v",
    )
    log = io.StringIO()
    _NVRTCProgram(code, method="cubin").compile(options, log)
    found = re.findall(
        r"entry function '(\w+)'.*?(\d+) bytes stack frame, (\d+) bytes spill stores, "
        r"(\d+) bytes spill loads.*?Used (\d+) registers",
        log.getvalue(),
        re.DOTALL,
    )
    usage = {
        name: Usage(int(registers), int(stack), int(stores) + int(loads))
        for name, stack, stores, loads, registers in found
    }
    return usage, log.getvalue()


def main():
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from mubtrace_gpu._backends.cuda.sources import INSTANCES, source

    print("| kernel |", " | ".join(f"sm_{arch}" for arch in ARCHITECTURES), "|")
    for file, dtypes in INSTANCES.items():
        table = [[compile_kernels(source(file, d), a)[0] for d in dtypes] for a in ARCHITECTURES]
        for name in sorted(table[0][0]):
            most = (max(usage[name].registers for usage in column) for column in table)
            print(f"| `{name}` |", " | ".join(map(str, most)), "|")


if __name__ == "__main__":
    main()
