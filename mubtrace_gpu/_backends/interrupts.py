"""Long calls into compiled libraries, made so that Ctrl-C is heard within about a second.

Python handles a signal only between two calls. So work that can be cut is done in pieces of
bounded cost, and work that cannot, such as SuperLU's or a dense eigensolver's, runs in a child
process that is killed. A thread would not do: it cannot be stopped, many of SciPy's wrappers hold
the GIL, and OpenBLAS hangs at exit if a thread is still inside it.

Costs are nanoseconds of counted work, as in `costs.py`.
"""

from __future__ import annotations

import _thread
import contextlib
import itertools
import math
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .costs import CPU
from .reports import report_cost

Result = TypeVar("Result")
Outcome = tuple[Any, BaseException | None]  # a result, or an exception

PIECE = 0.25e9  # leaves room for a machine with one slow core
LONG = 1e9  # a child takes 0.1 s to start with NumPy, and 0.4 s with SciPy too
_POLL_SECONDS = 0.1  # a signal that reaches another thread does not end a wait
_READY = b"R"
_THREAD_VARIABLES = "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"
# The parent alone decides what Ctrl-C means. If it dies, its end of the pipe closes. Pickle's
# protocol 5 moves arrays through a pipe without a further copy on either side.
_CHILD = f"""
import sys
sys.path[:] = sys.argv[1:]
import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
import os, pickle, threading
answers = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
function = pickle.load(sys.stdin.buffer)
os.write(answers.fileno(), {_READY!r})
try:
    arguments = pickle.load(sys.stdin.buffer)
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
    outcome = function(*arguments), None
except Exception as error:
    outcome = None, error
arguments = None  # which frees them before the answer is copied
pickle.dump(outcome, answers, 5)
answers.flush()
os._exit(0)
"""


def pieces(count: int, cost: float) -> list[slice]:
    """Return equal ranges that cover so many items, which cost this much in all."""
    parts = max(min(math.ceil(cost / PIECE), count), 1)
    return [
        slice(a, b) for a, b in itertools.pairwise(count * j // parts for j in range(parts + 1))
    ]


def flop_cost(flops: float, dtype: np.dtype[Any]) -> float:
    """Return the cost of dense algebra that would take so many flops on real numbers."""
    return flops * CPU.flop * (4 if dtype.kind == "c" else 1)


def matmul(A: Any, B: Any) -> Any:
    """Return the product of two matrices. On the host, a long one is cut along its longest side."""
    if not isinstance(A, np.ndarray) or flop_cost(2 * A.size * B.shape[1], B.dtype) <= PIECE:
        return A @ B
    (m, k), n, dtype = A.shape, B.shape[1], np.result_type(A, B)
    longest, product = max(m, k, n), np.zeros((m, n), dtype)
    for span in pieces(longest, flop_cost(2 * m * k * n, dtype)):
        if longest == m:
            np.matmul(A[span], B, out=product[span])
        elif longest == n:
            np.matmul(A, B[:, span], out=product[:, span])
        else:
            product += A[:, span] @ B[span]
    return product


def interruptibly(cost: float, function: Callable[..., Result], *arguments: Any) -> Result:
    """Return function(*arguments), from a child process if it costs more than `LONG`.

    The function must be one that pickle can name. Its exception is raised here, but its warnings
    and what it writes to its arguments are lost. It runs in this process after all if no child can
    be started, or outside the main thread, where no signal is handled.
    """
    if cost > LONG:
        report_cost(cost)
    heard = cost > LONG and threading.current_thread() is threading.main_thread()
    if not heard or (child := _start()) is None:
        return function(*arguments)
    try:
        outcome = _awaited(child, function, arguments)
    finally:
        child.kill()
        child.wait()
    if outcome is None:
        return function(*arguments)
    result, error = outcome
    if error is not None:
        raise error
    return result


def _awaited(child: Any, function: Any, arguments: Any) -> Outcome | None:
    """Return the outcome of `_exchange`, which runs in a thread while this one listens for signals.

    A Future or a Thread would not do. They wait with locks that Python code takes and releases, and
    Ctrl-C in the midst of that becomes a RuntimeError or a deadlock.
    """
    outcome: Outcome | None = None
    running = threading.Lock()

    def exchange() -> None:
        nonlocal outcome
        try:
            outcome = _exchange(child, function, arguments)
        except BaseException as error:
            outcome = None, error
        running.release()

    running.acquire()
    _thread.start_new_thread(exchange, ())
    while not running.acquire(timeout=_POLL_SECONDS):
        pass
    return outcome


def _start() -> subprocess.Popen[bytes] | None:
    """Return a new Python that waits for its job, or None if there is none to be had."""
    program = os.path.basename(sys.executable or "").lower()
    if getattr(sys, "frozen", False) or "python" not in program:  # it would start another program
        return None
    environment = dict(os.environ)
    if threadpoolctl := sys.modules.get("threadpoolctl"):  # whose limits a child does not inherit
        libraries = threadpoolctl.threadpool_info()
        if limits := [each["num_threads"] for each in libraries if each["user_api"] == "blas"]:
            environment.update(dict.fromkeys(_THREAD_VARIABLES, str(min(limits))))
    command, pipe = [sys.executable, "-c", _CHILD, *map(str, sys.path)], subprocess.PIPE
    try:
        return subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
        )
    except (BlockingIOError, FileNotFoundError, PermissionError):
        return None


def _exchange(child: Any, function: Any, arguments: Any) -> Outcome | None:
    """Return the child's result and exception, or None if it could not import the function."""
    ready = False
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError), child.stdout, child.stdin:
        pickle.dump(function, child.stdin)
        child.stdin.flush()
        if ready := child.stdout.read(1) == _READY:
            pickle.dump(arguments, child.stdin, 5)
            child.stdin.flush()
            return pickle.load(child.stdout)
    if not ready:
        return None
    raise MemoryError(
        "the process that ran a long factorisation was ended before it could answer, most likely "
        "because the memory ran out"
    )
