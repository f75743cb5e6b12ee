"""The graph kernels of one call, which fall back on the host when the device's memory runs out."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from ..._warn import warn
from .. import host_backend
from ..interface import Backend, Csr


class HostFallback:
    """This proxy for a backend's GraphKernels runs a kernel that does not fit on the host instead.

    The result then stays on the host, and the backend's `helpers` record that.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend, self._kernels = backend, backend.graphs

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(self._run, name)

    def laplacian(self, graph: Csr, normalised: bool) -> Csr:
        # One that is too large to stay on the device would be streamed from the host anyway.
        too_large = 12 * (graph.n + graph.nnz) > self._backend.room(graph.n)
        return (self._run_on_host if too_large else self._run)("laplacian", graph, normalised)

    def _run(self, name: str, graph: Csr, *arguments: Any, **keywords: Any) -> Any:
        try:
            return getattr(self._kernels, name)(graph, *arguments, **keywords)
        except MemoryError:
            pass  # leaving the handler frees the arrays that its traceback holds
        warn(
            "this graph is too large to prepare and count in the GPU's free memory; "
            "the steps that do not fit run on the CPU",
            RuntimeWarning,
        )
        return self._run_on_host(name, graph, *arguments, **keywords)

    def _run_on_host(self, name: str, graph: Csr, *arguments: Any, **keywords: Any) -> Any:
        host = host_backend()
        self._backend.helpers = (host.name,)
        return getattr(host.graphs, name)(graph.on_host(), *arguments, **keywords)
