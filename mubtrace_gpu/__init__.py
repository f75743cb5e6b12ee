"""Traces of large matrices, from probes drawn from mutually unbiased bases."""

from . import _startup  # noqa: F401 (it must come before anything slow)
from ._applications.clustering import clustering, node_triangles
from ._applications.density import spectral_density
from ._applications.determinants import logabsdet
from ._applications.diagonal import diagonal, diagonal_function, diagonal_inverse
from ._applications.graph_spectra import (
    estrada_index,
    heat_trace,
    subgraph_centrality,
    von_neumann_entropy,
)
from ._applications.matrix_functions import logdet, trace_inverse
from ._applications.prepare import prepare
from ._applications.resistances import effective_resistance, electrical_closeness, kemeny_constant
from ._applications.solve import solve
from ._applications.spanning_trees import kirchhoff_index, log_spanning_trees
from ._applications.trace import trace
from ._applications.trace_function import trace_function
from ._applications.triangles import transitivity, triangles
from ._backends import available_backends
from ._estimate import ConvergenceWarning, Estimate
from ._mub import MUB
from ._operators.callables import QuadraticForm
from ._readers import from_edges, read_graph, read_matrix

__version__ = "0.1.0"

__all__ = [
    "MUB",
    "ConvergenceWarning",
    "Estimate",
    "QuadraticForm",
    "available_backends",
    "clustering",
    "diagonal",
    "diagonal_function",
    "diagonal_inverse",
    "effective_resistance",
    "electrical_closeness",
    "estrada_index",
    "from_edges",
    "heat_trace",
    "kemeny_constant",
    "kirchhoff_index",
    "log_spanning_trees",
    "logabsdet",
    "logdet",
    "node_triangles",
    "prepare",
    "read_graph",
    "read_matrix",
    "solve",
    "spectral_density",
    "subgraph_centrality",
    "trace",
    "trace_function",
    "trace_inverse",
    "transitivity",
    "triangles",
    "von_neumann_entropy",
]
