"""Compiling C++ for the host, once for each text."""

import functools
import hashlib
import os
import platform
import subprocess
import threading
from pathlib import Path

TESTS = Path(__file__).parents[1]
CACHE = TESTS.parents[1] / "build" / "gpu"
COMPILER = "g++"
SCHEDULER = TESTS / "common" / "scheduler.cpp"
_FLAGS = [
    "-std=c++17",
    "-fPIC",
    "-fcf-protection=none" if platform.machine() == "x86_64" else "-g0",
]


@functools.cache
def _headers(folders):
    return "".join(
        path.read_text() for name in folders for path in sorted(TESTS.glob(f"{name}/*.h"))
    )


def build(text, suffix, flags, objects=(), folders=("common",)):
    """Return the path of the compiled text, which may include headers of these folders."""
    flags = [*_FLAGS, *flags]
    key = " ".join([text, _headers(folders), *flags, *(Path(path).name for path in objects)])
    target = CACHE / (hashlib.sha256(key.encode()).hexdigest()[:20] + suffix)
    if not target.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = target.with_suffix(f".{os.getpid()}.{threading.get_ident()}.tmp")
        includes = [f"-I{TESTS / name}" for name in folders]
        command = [COMPILER, *flags, *includes, "-xc++", "-", "-xnone", *objects, "-o", partial]
        done = subprocess.run(command, input=text, text=True, capture_output=True)
        if done.returncode:
            raise RuntimeError(f"the kernel does not compile:\n{done.stderr}")
        partial.replace(target)
    return target
