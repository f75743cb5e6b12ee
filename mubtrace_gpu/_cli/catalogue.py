"""Each subcommand that runs an estimator on a file: its function, its options and its help."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .._applications import (
    clustering,
    density,
    determinants,
    diagonal,
    graph_spectra,
    matrix_functions,
    resistances,
    spanning_trees,
    trace,
    triangles,
)
from .._estimate import Estimate
from .tables import Table


class Job(NamedTuple):
    name: str
    summary: str
    function: Callable[..., Estimate]
    quantity: str  # on a plot's axis
    example: str  # the arguments
    methods: Mapping[str, str] = {}  # what each does
    options: Mapping[str, Mapping[str, Any]] = {}  # the function's own keywords, for add_argument
    table: Table | None = None  # what is printed for each entry, if the value is an array

    @property
    def takes_graph(self) -> bool:
        return "G" in inspect.signature(self.function).parameters

    @property
    def reads_on_workers(self) -> bool:
        """Return whether a cluster's workers can read the function's graph."""
        return self.function.__module__ in (triangles.__name__, clustering.__name__)

    @property
    def takes_weights(self) -> bool:
        return "weight" in inspect.signature(self.function).parameters

    @property
    def takes_directed(self) -> bool:
        return "directed" in inspect.signature(self.function).parameters

    @property
    def default_rtol(self) -> float:
        return float(inspect.signature(self.function).parameters["rtol"].default)

    @property
    def ignores_weights(self) -> bool:
        return self.takes_graph and not self.takes_weights

    def quantity_with(self, options: Mapping[str, Any]) -> str:
        power = options.get("power", 1)
        return self.quantity.format(
            power="" if power == 1 else str(power).translate(_RAISED),
            A="(A + tI)" if "shifts" in options else "A",
            B="B" * ("B" in options),
            inverse="⁺" if options.get("pseudo") else "⁻¹",
            log="log of the " * bool(options.get("log")),
        )


_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")

_TRIANGLE_METHODS = {
    "auto": "counts a small graph, and else takes the cheapest of the next three",
    "exact": "counts every triangle",
    "wedges": "draws pairs of a node's neighbours, and sees how many are joined",
    "hubs": "counts at high-degree nodes, and estimates the rest by probes",
    "plain": "estimates tr(A^3)/6 by the mean over probes, as in the paper",
}
_TRACE_METHODS = {
    "auto": "takes the cheapest route, which may be the exact value",
    "exact": "gives the exact value, from the entries or from every unit vector",
    "plain": "is the mean of x'Ax over probes x",
    "hutch++": "takes the largest eigenvalues' part exactly, and samples the rest",
    "xtrace": "does the same, but uses every probe for both parts",
}
_METHODS = {
    "auto": "reduces the variance, or gives the exact value if that is less work",
    "exact": "gives the exact value, or an error if that does not fit in memory",
    "plain": "is the textbook mean over probes, and never exact",
}
_LU_METHODS = _METHODS | {"auto": "factorises by LU if that is less work, and else draws probes"}

_POWER = {"power": {"type": int, "metavar": "K", "help": "of A**K (default 1)"}}
_GROUPS = {
    "groups": {
        "metavar": "FILE",
        "help": "give each group's part of the trace; a line of this file holds a row's group, "
        "or a row's label and its group",
    }
}
_SHIFTS = {
    "shifts": {"type": float, "nargs": "+", "metavar": "T", "help": "of A + T*I, for each T"}
}
_SECOND = {"B": {"metavar": "FILE", "help": "give the trace of inv(A) @ B, for this matrix B"}}
_PSEUDO = {
    "pseudo": {"action": "store_true", "help": "of the pseudo-inverse, if the rows sum to zero"}
}
_PAIRS = {
    "pairs": {
        "metavar": "FILE",
        "help": "between the two nodes on each line of this file (default: of every edge)",
    }
}
_SMOOTHING = {
    "points": {"type": int, "metavar": "N", "help": "on the grid (default 200)"},
    "bandwidth": {"type": float, "help": "of the Gaussian (default: 1/100 of the spectrum)"},
}
_LOG = {"log": {"action": "store_true", "help": "give the natural logarithm of the index"}}
_TIMES = {
    "times": {
        "type": float,
        "nargs": "+",
        "metavar": "T",
        "default": [10 ** (k / 4) for k in range(-8, 9)],
        "help": "default: 17 from 0.01 to 100",
    }
}

JOBS = (
    Job(
        "triangles",
        "count a graph's triangles",
        triangles.triangles,
        "triangles",
        "graph.txt.gz --method plain --rtol 0.05",
        _TRIANGLE_METHODS,
    ),
    Job(
        "transitivity",
        "a graph's transitivity, or global clustering coefficient",
        triangles.transitivity,
        "transitivity",
        "graph.txt.gz --method exact",
        _TRIANGLE_METHODS,
    ),
    Job(
        "node-triangles",
        "count each node's triangles",
        clustering.node_triangles,
        "triangles",
        "graph.txt.gz --csv triangles.csv",
        table=Table(exact="triangles"),
    ),
    Job(
        "clustering",
        "each node's clustering coefficient",
        clustering.clustering,
        "clustering coefficient",
        "graph.txt.gz --csv clustering.csv",
        table=Table(exact="clustering"),
    ),
    Job(
        "subgraph-centrality",
        "each node's subgraph centrality: the diagonal of exp(A)",
        graph_spectra.subgraph_centrality,
        "subgraph centrality",
        "graph.txt.gz --csv centrality.csv",
        _METHODS,
        table=Table(),
    ),
    Job(
        "trace",
        "the trace of a matrix or its power",
        trace.trace,
        "tr A{power}",
        "matrix.mtx --power 3",
        _TRACE_METHODS,
        _POWER | _GROUPS,
        Table(needs=("groups",)),
    ),
    Job(
        "diagonal",
        "the diagonal of a matrix or its power",
        diagonal.diagonal,
        "diagonal of A{power}",
        "matrix.mtx --power 2 --csv diagonal.csv",
        _METHODS,
        _POWER,
        Table(),
    ),
    Job(
        "diagonal-inverse",
        "the diagonal of a positive definite matrix's inverse",
        diagonal.diagonal_inverse,
        "diagonal of A{inverse}",
        "matrix.mtx --rtol 0.05 --csv variances.csv",
        _METHODS,
        _PSEUDO,
        Table(),
    ),
    Job(
        "logdet",
        "the log-determinant of a positive definite matrix",
        matrix_functions.logdet,
        "log det {A}",
        "matrix.mtx --shifts 0 0.1 1",
        _METHODS,
        _SHIFTS,
        Table(needs=("shifts",)),
    ),
    Job(
        "logabsdet",
        "log |det A| of any square matrix that is not singular",
        determinants.logabsdet,
        "log |det A|",
        "matrix.mtx --rtol 1e-4",
        _LU_METHODS,
    ),
    Job(
        "trace-inverse",
        "the trace of a positive definite matrix's inverse",
        matrix_functions.trace_inverse,
        "tr {A}⁻¹{B}",
        "matrix.mtx --shifts 0 0.1 1",
        _METHODS,
        _SECOND | _GROUPS | _SHIFTS,
        Table(needs=("groups", "shifts")),
    ),
    Job(
        "density",
        "the density of a Hermitian matrix's eigenvalues",
        density.spectral_density,
        "density of eigenvalues",
        "matrix.mtx --points 100 --plot density.png",
        _METHODS,
        _SMOOTHING,
        Table(),
    ),
    Job(
        "estrada",
        "a graph's Estrada index",
        graph_spectra.estrada_index,
        "{log}Estrada index",
        "graph.txt.gz --log",
        _METHODS,
        _LOG,
    ),
    Job(
        "heat-trace",
        "the heat trace of a graph's normalised Laplacian",
        graph_spectra.heat_trace,
        "heat trace",
        "graph.txt.gz --times 0.1 1 10",
        _METHODS,
        _TIMES,
        Table(),
    ),
    Job(
        "entropy",
        "a graph's von Neumann entropy, in nats",
        graph_spectra.von_neumann_entropy,
        "von Neumann entropy (nats)",
        "graph.txt.gz --rtol 0.001",
        _METHODS,
    ),
    Job(
        "spanning-trees",
        "the natural logarithm of a graph's number of spanning trees",
        spanning_trees.log_spanning_trees,
        "log of the number of spanning trees",
        "graph.txt.gz --json",
        _METHODS,
    ),
    Job(
        "kirchhoff",
        "a graph's Kirchhoff index: the sum of its resistance distances",
        spanning_trees.kirchhoff_index,
        "Kirchhoff index",
        "graph.txt.gz --json",
        _METHODS,
    ),
    Job(
        "effective-resistance",
        "the effective resistance of each edge, or of pairs of nodes",
        resistances.effective_resistance,
        "effective resistance",
        "graph.txt.gz --csv resistances.csv",
        _METHODS,
        _PAIRS,
        Table(),
    ),
    Job(
        "electrical-closeness",
        "each node's electrical, or current-flow, closeness",
        resistances.electrical_closeness,
        "electrical closeness",
        "graph.txt.gz --largest-component --csv closeness.csv",
        _METHODS,
        table=Table(),
    ),
    Job(
        "kemeny",
        "Kemeny's constant of the random walk on a graph",
        resistances.kemeny_constant,
        "Kemeny's constant",
        "graph.txt.gz --largest-component",
        _METHODS,
    ),
)
