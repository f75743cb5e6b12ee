"""The host's time in each kind of call on a device matrix: python tests/gpu/host_time.py [WORDS]

The work that remains on the host limits what any GPU can gain. The call runs on the stand-in with
default settings, and the clock is stopped while that does the device's work. What is left is the
library's own Python and NumPy, in one run. A share is of the time that `native` takes for the same
call. The stand-in lacks CuPy's own overhead, so the modelled share adds 20 µs for each launch and
each wait. No figure here is a GPU's time.

The grid is 1000² with 0.05 added to its Laplacian's diagonal, and R-MAT has 2²⁰ rows. It needs g++
and no GPU. All calls take half an hour, and WORDS select those whose names have them all.
"""

import contextlib
import functools
import sys
import time
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[2]
sys.path[:1] = [str(ROOT / "tests"), str(ROOT / "benchmarks")]

import numpy as np  # noqa: E402
import scipy.sparse  # noqa: E402
from gpu import standin  # noqa: E402
from gpu.calls import on_device  # noqa: E402
from gpu.standin import arrays, kernels, linalg  # noqa: E402
from problems import graph, grid, matern  # noqa: E402
from timing import row, seconds, show, table  # noqa: E402

import mubtrace_gpu as mt  # noqa: E402

LAUNCH_SECONDS = 20e-6  # a model of CuPy's own overhead, which the stand-in does not have


class Clock:
    stopped = 0.0

    def stopping(self, function):
        def call(*arguments, **keywords):
            started, before = time.perf_counter(), self.stopped
            try:
                return function(*arguments, **keywords)
            finally:
                self.stopped = before + time.perf_counter() - started

        return call

    @contextlib.contextmanager
    def watching(self):
        places = [
            (arrays, "apply"),
            (linalg, "apply"),
            (kernels.RawKernel, "__call__"),
            (sys.modules["cupy_backends.cuda.libs.cusparse"], "spMM"),
            *((arrays.ndarray, name) for name in ("__getitem__", "__setitem__")),
        ]
        with contextlib.ExitStack() as stack:
            for owner, name in places:
                stack.enter_context(
                    mock.patch.object(owner, name, self.stopping(getattr(owner, name)))
                )
            yield

    def of(self, call):
        started, self.stopped = time.perf_counter(), 0.0
        call()
        return time.perf_counter() - started - self.stopped


def calls():
    A, G = grid(1000, 2, 0.05)[0], graph("rmat-20")
    L = scipy.sparse.csr_array(scipy.sparse.diags_array(G.sum(axis=1) + 1) - G)
    yield "`trace`, power 2, R-MAT L + I", functools.partial(mt.trace, power=2), L
    yield "`trace`, power 5, R-MAT", functools.partial(mt.trace, power=5), G
    yield "`diagonal`, 32 probes, grid", functools.partial(mt.diagonal, power=5, samples=32), A
    yield "`triangles`, R-MAT", mt.triangles, G
    yield "`logdet`, grid", mt.logdet, A
    yield "`logdet`, R-MAT L + I", mt.logdet, L
    yield "`logdet`, dense, 8,192 rows", mt.logdet, matern(8192)
    yield "`trace_inverse`, grid", mt.trace_inverse, A
    yield "`trace_function`, √x, grid", functools.partial(mt.trace_function, f=np.sqrt), A
    yield "`spectral_density`, grid", mt.spectral_density, A
    yield "`estrada_index`, R-MAT", functools.partial(mt.estrada_index, log=True), G
    yield "`heat_trace`, R-MAT", functools.partial(mt.heat_trace, times=[0.1, 1, 10]), G
    yield "`von_neumann_entropy`, R-MAT", mt.von_neumann_entropy, G


def main():
    columns = "call", "`native`", "host time", "share", "launches", "share with them (model)"
    table("Host time that remains", *columns, "bytes over the bus")
    for name, function, A in calls():
        if not all(word in name for word in sys.argv[1:]):
            continue
        native = seconds(functools.partial(function, A, seed=0, backend="native"))
        with standin.installed() as machine, (clock := Clock()).watching():
            machine.capacity = 2**34
            function(on_device(A[:600, :600]), seed=0, samples=16)  # imports and first-use checks
            given = on_device(A)
            machine.clear_counts()
            host = clock.of(functools.partial(function, given, seed=0))
            counts = machine.counts
        modelled = host + LAUNCH_SECONDS * (counts["launches"] + counts["syncs"])
        moved = counts["uploaded_bytes"] + counts["downloaded_bytes"]
        shares = f"{host / native:.1%}", f"{counts['launches']:,}", f"{modelled / native:.1%}"
        row(name, show(native), show(host), *shares, f"{moved:,}")


if __name__ == "__main__":
    main()
