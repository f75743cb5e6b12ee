"""Traces, log-determinants, diagonals and graph statistics of large matrices, with error bars.

An estimator answers exactly where that is cheap, and otherwise averages over random vectors, called
probes. It returns an `Estimate`, which has the value and its confidence interval.

Start with help(trace), which explains the matrices and the keywords that all estimators take, or
with help(triangles), which does so for graphs. `read_matrix` and `read_graph` read files, and
`prepare` speeds up many calls on one matrix. Bad input raises ValueError or TypeError.

>>> import mubtrace_gpu as mt
>>> mt.triangles([("a", "b"), ("b", "c"), ("c", "a")]).value
1
"""

import importlib as _importlib
import typing as _typing

from . import _startup  # noqa: F401 (it must come before anything slow)
from ._backends import available_backends
from ._estimate import ConvergenceWarning, Estimate
from ._mub import MUB
from ._operators.callables import QuadraticForm
from ._readers import from_edges, read_graph, read_matrix

__version__ = "0.1.0"

# These are loaded when they are first used. The backends, operators and readers are loaded at once,
# since two threads can deadlock if they are the first to import such a package and its part.
_APPLICATIONS = {
    "clustering": "clustering node_triangles",
    "density": "spectral_density",
    "determinants": "logabsdet",
    "diagonal": "diagonal diagonal_function diagonal_inverse",
    "graph_spectra": "estrada_index heat_trace subgraph_centrality von_neumann_entropy",
    "matrix_functions": "logdet trace_inverse",
    "prepare": "prepare",
    "resistances": "effective_resistance electrical_closeness kemeny_constant",
    "solve": "solve",
    "spanning_trees": "kirchhoff_index log_spanning_trees",
    "trace": "trace",
    "trace_function": "trace_function",
    "triangles": "transitivity triangles",
}
_MODULE_OF = {name: module for module, names in _APPLICATIONS.items() for name in names.split()}

__all__ = ["MUB", "ConvergenceWarning", "Estimate", "QuadraticForm", "available_backends"]
__all__ += ["from_edges", "read_graph", "read_matrix"]
__all__ += sorted(_MODULE_OF)

if _typing.TYPE_CHECKING:
    from ._applications.clustering import clustering as clustering
    from ._applications.clustering import node_triangles as node_triangles
    from ._applications.density import spectral_density as spectral_density
    from ._applications.determinants import logabsdet as logabsdet
    from ._applications.diagonal import diagonal as diagonal
    from ._applications.diagonal import diagonal_function as diagonal_function
    from ._applications.diagonal import diagonal_inverse as diagonal_inverse
    from ._applications.graph_spectra import estrada_index as estrada_index
    from ._applications.graph_spectra import heat_trace as heat_trace
    from ._applications.graph_spectra import subgraph_centrality as subgraph_centrality
    from ._applications.graph_spectra import von_neumann_entropy as von_neumann_entropy
    from ._applications.matrix_functions import logdet as logdet
    from ._applications.matrix_functions import trace_inverse as trace_inverse
    from ._applications.prepare import prepare as prepare
    from ._applications.resistances import effective_resistance as effective_resistance
    from ._applications.resistances import electrical_closeness as electrical_closeness
    from ._applications.resistances import kemeny_constant as kemeny_constant
    from ._applications.solve import solve as solve
    from ._applications.spanning_trees import kirchhoff_index as kirchhoff_index
    from ._applications.spanning_trees import log_spanning_trees as log_spanning_trees
    from ._applications.trace import trace as trace
    from ._applications.trace_function import trace_function as trace_function
    from ._applications.triangles import transitivity as transitivity
    from ._applications.triangles import triangles as triangles
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _importlib.import_module(f"._applications.{_MODULE_OF[name]}", __name__)
        return globals().setdefault(name, getattr(module, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
