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
    summary: str  # one sentence, for the list of commands
    details: str  # what the command's own help adds to that
    function: Callable[..., Estimate]
    quantity: str  # on a plot's axis
    example: str  # the arguments
    methods: Mapping[str, str] = {}  # what each does
    options: Mapping[str, Mapping[str, Any]] = {}  # the function's own keywords, for add_argument
    table: Table | None = None  # what is printed for each entry, if the value is an array
    sampling: str = ""  # how it departs from the help of the options for sampling

    def takes(self, keyword: str) -> bool:
        return keyword in inspect.signature(self.function).parameters

    @property
    def takes_graph(self) -> bool:
        return self.takes("G")

    @property
    def reads_on_workers(self) -> bool:
        """Return whether a cluster's workers can read the function's graph."""
        return self.function.__module__ in (triangles.__name__, clustering.__name__)

    @property
    def default_rtol(self) -> float:
        return float(inspect.signature(self.function).parameters["rtol"].default)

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
    "auto": "counts a small graph, and else takes the cheapest of the next three.",
    "exact": "counts every triangle.",
    "wedges": "draws pairs of a node's neighbours, and sees how many are joined.",
    "hubs": "counts at high-degree nodes, and estimates the rest by probes.",
    "plain": "estimates tr(A^3)/6 by the textbook mean over probes.",
}
_TRACE_METHODS = {
    "auto": "takes the cheapest of the others, and so may give the exact value.",
    "exact": "gives the exact value, from the entries or from every unit vector.",
    "plain": "takes the textbook mean over probes.",
    "hutch++": "takes the largest eigenvalues' part exactly, and samples the rest.",
    "xtrace": "does the same, but uses every probe for both parts.",
}
_METHODS = {
    "auto": "reduces the variance, or gives the exact value if that is less work.",
    "exact": "gives the exact value, or an error if that does not fit in memory.",
    "plain": "takes the textbook mean over probes, with no reduction of variance.",
}

_WEDGES = (
    "The method wedges draws pairs of neighbours instead: --samples then counts those, and "
    "--max-samples limits them only if it is given. The method auto draws probes if --samples is "
    "given, and no wedges if --probe is. If the workers of --scheduler read FILE themselves, the "
    "count is exact, whatever the method."
)
_NO_SAMPLING = "This command is always exact and draws none, so these options have no effect."
_IN_DOUBLE = "This command always works in double precision, whatever --dtype says."
_CONNECTED = "The graph must be connected; if it is not, try --largest-component."

_POWER = {"power": {"type": int, "metavar": "K", "help": "Raise A to the power K (default 1)."}}
_GROUPS = {
    "groups": {
        "metavar": "GROUPS",
        "help": "Give each group of rows its part of the trace. The file GROUPS has each row's "
        "group on a line, in order and with no header. Or each line has a row's label and its "
        "group; rows without labels are numbered from 0.",
    }
}
_SHIFTS = {
    "shifts": {
        "type": float,
        "nargs": "+",
        "metavar": "T",
        "help": "Give the value for A + T*I at each T. Only those sums need be positive definite.",
    }
}
_SECOND = {
    "B": {
        "help": "Give the trace of inv(A) @ B, for the matrix in the file B. If both files have "
        "labels, the rows are matched by them. --weight (but not its W), --directed, --bipartite "
        "and --symmetric apply to both."
    }
}
_PSEUDO = {
    "pseudo": {
        "action": "store_true",
        "help": "Take the pseudo-inverse of a positive semidefinite matrix whose rows sum to zero, "
        "such as a Laplacian.",
    }
}
_PAIRS = {
    "pairs": {
        "help": "Give the resistance between the two nodes on each line of the file PAIRS, and not "
        "that of each edge. A first line of two words that are no nodes is a header."
    }
}
_SMOOTHING = {
    "points": {"type": int, "metavar": "N", "help": "Give the density at N points (default 200)."},
    "bandwidth": {
        "type": float,
        "metavar": "S",
        "help": "Smooth by a Gaussian of standard deviation S. The default is 1/100 of the "
        "spectrum's width, or more if the points are too few to resolve that.",
    },
}
_LOG = {"log": {"action": "store_true", "help": "Give the natural logarithm of the index."}}
_TIMES = {
    "times": {
        "type": float,
        "nargs": "+",
        "metavar": "T",
        "default": [10 ** (k / 4) for k in range(-8, 9)],
        "help": "Give the value at each time T. The default is 17 times from 0.01 to 100.",
    }
}

JOBS = (
    Job(
        "triangles",
        "Count a graph's triangles.",
        "Direction, weights and self-loops are ignored.",
        triangles.triangles,
        "triangles",
        "graph.txt.gz --method plain --rtol 0.05",
        _TRIANGLE_METHODS,
        sampling=_WEDGES,
    ),
    Job(
        "transitivity",
        "Give a graph's transitivity, or global clustering coefficient.",
        "That is the share of the paths of two edges whose ends are joined.",
        triangles.transitivity,
        "transitivity",
        "graph.txt.gz --method exact",
        _TRIANGLE_METHODS,
        sampling=_WEDGES,
    ),
    Job(
        "node-triangles",
        "Count the triangles that each node is in.",
        "Direction, weights and self-loops are ignored.",
        clustering.node_triangles,
        "triangles",
        "graph.txt.gz --csv triangles.csv",
        table=Table(exact="triangles"),
        sampling=_NO_SAMPLING,
    ),
    Job(
        "clustering",
        "Give each node's clustering coefficient.",
        "That is the share of the pairs of its neighbours that are joined. With weights, a "
        "triangle counts as the geometric mean of its three, over the graph's largest weight.",
        clustering.clustering,
        "clustering coefficient",
        "graph.txt.gz --csv clustering.csv",
        table=Table(exact="clustering"),
        sampling=_NO_SAMPLING,
    ),
    Job(
        "subgraph-centrality",
        "Estimate each node's subgraph centrality.",
        "That is the diagonal of exp(A), for the adjacency matrix A.",
        graph_spectra.subgraph_centrality,
        "subgraph centrality",
        "graph.txt.gz --csv centrality.csv",
        _METHODS,
        table=Table(),
    ),
    Job(
        "trace",
        "Estimate the trace of a square matrix A, or of its power.",
        "A need not be symmetric. With --groups, the method must be auto, exact or plain.",
        trace.trace,
        "tr A{power}",
        "matrix.mtx --power 3",
        _TRACE_METHODS,
        _POWER | _GROUPS,
        Table(needs=("groups",)),
    ),
    Job(
        "diagonal",
        "Estimate the diagonal of a square matrix A, or of its power.",
        "A need not be symmetric. Without --samples, even the method plain gives the exact value "
        "if that is less work.",
        diagonal.diagonal,
        "diagonal of A{power}",
        "matrix.mtx --power 2 --csv diagonal.csv",
        _METHODS,
        _POWER,
        Table(),
    ),
    Job(
        "diagonal-inverse",
        "Estimate the diagonal of a positive definite matrix's inverse.",
        "If the matrix is the precision of a Gaussian vector, these are its marginal variances.",
        diagonal.diagonal_inverse,
        "diagonal of A{inverse}",
        "matrix.mtx --rtol 0.05 --csv variances.csv",
        _METHODS,
        _PSEUDO,
        Table(),
    ),
    Job(
        "logdet",
        "Estimate log det A for a positive definite matrix A.",
        "The logarithm is the natural one. A must be symmetric or Hermitian; for other matrices "
        "there is `mubtrace logabsdet`.",
        matrix_functions.logdet,
        "log det {A}",
        "matrix.mtx --shifts 0 0.1 1",
        _METHODS,
        _SHIFTS,
        Table(needs=("shifts",)),
    ),
    Job(
        "logabsdet",
        "Estimate log |det A| for any square matrix that is not singular.",
        "The logarithm is the natural one.",
        determinants.logabsdet,
        "log |det A|",
        "matrix.mtx --rtol 1e-4",
        _METHODS,
    ),
    Job(
        "trace-inverse",
        "Estimate the trace of the inverse of a positive definite matrix A.",
        "Neither --B nor --groups can be combined with --shifts. With --groups, B must be "
        "symmetric or Hermitian.",
        matrix_functions.trace_inverse,
        "tr {A}⁻¹{B}",
        "matrix.mtx --shifts 0 0.1 1",
        _METHODS,
        _SECOND | _GROUPS | _SHIFTS,
        Table(needs=("groups", "shifts")),
    ),
    Job(
        "density",
        "Estimate the density of a symmetric or Hermitian matrix's eigenvalues.",
        "It is smoothed by a Gaussian, and its integral is 1.",
        density.spectral_density,
        "density of eigenvalues",
        "matrix.mtx --points 100 --plot density.png",
        _METHODS,
        _SMOOTHING,
        Table(),
        sampling="Here --rtol is relative to the density's highest value.",
    ),
    Job(
        "estrada",
        "Estimate a graph's Estrada index.",
        "That is the trace of exp(A), for the adjacency matrix A. It overflows if an eigenvalue "
        "passes 709, unless --log is given.",
        graph_spectra.estrada_index,
        "{log}Estrada index",
        "graph.txt.gz --log",
        _METHODS,
        _LOG,
    ),
    Job(
        "heat-trace",
        "Estimate a graph's heat trace.",
        "That is the trace of exp(-T*L) at each time T, for the normalised Laplacian L.",
        graph_spectra.heat_trace,
        "heat trace",
        "graph.txt.gz --times 0.1 1 10",
        _METHODS,
        _TIMES,
        Table(),
    ),
    Job(
        "entropy",
        "Estimate a graph's von Neumann entropy, in nats.",
        "That is the entropy of the eigenvalues of L / tr L, for the Laplacian L.",
        graph_spectra.von_neumann_entropy,
        "von Neumann entropy (nats)",
        "graph.txt.gz --rtol 0.001",
        _METHODS,
    ),
    Job(
        "spanning-trees",
        "Estimate the natural logarithm of a graph's number of spanning trees.",
        "With weights, a tree counts as the product of its edges' weights. A disconnected graph's "
        "forests with one tree for each component are counted.",
        spanning_trees.log_spanning_trees,
        "log of the number of spanning trees",
        "graph.txt.gz --json",
        _METHODS,
    ),
    Job(
        "kirchhoff",
        "Estimate a graph's Kirchhoff index.",
        "That is the sum of the effective resistances between all pairs of nodes. Weights are "
        f"conductances. {_CONNECTED}",
        spanning_trees.kirchhoff_index,
        "Kirchhoff index",
        "graph.txt.gz --json",
        _METHODS,
    ),
    Job(
        "effective-resistance",
        "Estimate the effective resistance of each edge, or between pairs of nodes.",
        "Weights are conductances. Nodes of different components are infinitely far apart.",
        resistances.effective_resistance,
        "effective resistance",
        "graph.txt.gz --csv resistances.csv",
        _METHODS,
        _PAIRS,
        Table(),
        sampling=_IN_DOUBLE,
    ),
    Job(
        "electrical-closeness",
        "Estimate each node's electrical, or current-flow, closeness.",
        "That is one over the sum of its effective resistances to the other nodes. Weights are "
        f"conductances. {_CONNECTED}",
        resistances.electrical_closeness,
        "electrical closeness",
        "graph.txt.gz --largest-component --csv closeness.csv",
        _METHODS,
        table=Table(),
        sampling=_IN_DOUBLE,
    ),
    Job(
        "kemeny",
        "Estimate Kemeny's constant of the random walk on a graph.",
        "That is the mean number of steps in which the walk reaches a node drawn from its "
        f"stationary distribution. {_CONNECTED}",
        resistances.kemeny_constant,
        "Kemeny's constant",
        "graph.txt.gz --largest-component",
        _METHODS,
    ),
)
