"""The CUDA sources, as the text that NVRTC compiles.

A new kernel needs a known answer in _cli/known_answers.py, since the selftest must run them all. If
it reads a sparse matrix, tests/gpu/loads.py must launch it too.
"""

from __future__ import annotations

import functools
import re
from pathlib import Path

_REAL = {"float32": "float", "float64": "double"}
_COMPLEX = {"complex64": "Complex<float>", "complex128": "Complex<double>"}
_INDEX = {"int32": "int", "int64": "long long"}
_TYPES = _REAL | _COMPLEX | _INDEX


def _with_indices(*values: str) -> list[str]:
    return [f"{value} {index}" for value in values for index in _INDEX]


# Each file of kernels/cuda, and the dtypes of MUB_TYPE and MUB_INDEX that it is compiled for.
INSTANCES = {
    "probes": [*_REAL],
    "columns": [*_REAL, *_COMPLEX],
    "long_rows": [*_REAL],
    "laplacians": _with_indices(*_REAL),
    "signs": _with_indices(*_REAL),
    "cubic": [*_INDEX],
    "entries": _with_indices(*_REAL, *_COMPLEX),
    "walks": _with_indices(*_REAL, *_COMPLEX),
    "inverse": _with_indices(*_REAL, *_COMPLEX),
    "graphs": [*_INDEX],
    "triangles": [*_INDEX],
    "credits": _with_indices("float64", "complex128"),
    "wedges": [*_INDEX],
}


def kernel_folder() -> Path:
    """Return the sources' folder: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    for folder in (package / "kernels", package.parent / "kernels"):
        if (folder / "cuda").is_dir():
            return folder
    raise FileNotFoundError(f"{package} is installed without its kernels; reinstall it")


@functools.cache
def source(file: str, dtype: str) -> str:
    """Return one instance of a file, with its headers pasted in.

    CuPy keys its cache on this text alone, so it would miss a change in an included file.
    """
    if dtype not in INSTANCES[file]:
        raise TypeError(f"the GPU's {file} kernels take {', '.join(INSTANCES[file])}, got {dtype}")
    folder, seen = kernel_folder(), set()

    def paste(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (folder / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(r'(?m)^#include "(.+)"$', lambda found: paste(found[1]), text)

    # CuPy may save the text in the locale's encoding, so a comment's symbols must not reach it.
    text = paste(f"cuda/{file}.cu").encode("ascii", "replace").decode()
    macros = zip(("MUB_TYPE", "MUB_INDEX"), dtype.split(), strict=False)
    return "".join(f"#define {macro} {_TYPES[name]}\n" for macro, name in macros) + text
