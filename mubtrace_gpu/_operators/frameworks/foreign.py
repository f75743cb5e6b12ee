"""Other libraries' graphs and matrices that are not taken, and the conversion to try for each."""

from __future__ import annotations

import re
from typing import Any

# By package and class. Some of these can be iterated or called, and would pass for edges or code.
_CONVERSIONS = {
    ("cvxopt", "spmatrix"): "numpy.array(cvxopt.matrix(x))",
    ("graphblas", "Matrix"): "graphblas.io.to_scipy_sparse(x)",
    ("libpysal", "Graph"): "x.sparse",
    ("libpysal", "W"): "x.sparse",
    ("networkit", "Graph"): "networkit.nxadapter.nk2nx(x)",
    ("rustworkx", "PyDiGraph"): "rustworkx.adjacency_matrix(x)",
    ("rustworkx", "PyGraph"): "rustworkx.adjacency_matrix(x)",
    ("sparse", "SparseArray"): "x.asformat('coo').to_scipy_sparse()",
    ("sympy", "MatrixBase"): "numpy.array(x, dtype=float)",
    ("torch_geometric", "Data"): (
        "torch_geometric.utils.to_scipy_sparse_matrix(x.edge_index, x.edge_weight, x.num_nodes)"
    ),
}
_METHOD = re.compile(r"(?i)(to|as)_?(scipy\w*|csr|networkx|numpy|array|dense|pandas|arrow)")


def refuse_foreign(given: Any) -> None:
    """Raise TypeError for an object whose conversion is known."""
    for kind in type(given).__mro__:
        package = kind.__module__.partition(".")[0]
        if conversion := _CONVERSIONS.get((package, kind.__name__)):
            raise TypeError(
                f"a {type(given).__name__} of {package} is not taken as it is; if it is called x, "
                f"pass {conversion}"
            )


def conversion_to_try(given: Any) -> str:
    """Return the end of the message for any other object, with the methods that may convert it."""
    if type(given).__module__ == "builtins":
        return ""
    methods = [f".{name}()" for name in dir(type(given)) if _METHOD.fullmatch(name)]
    own = f", as its {' or '.join(methods)} may" if methods else ""
    return f"; convert it to a SciPy sparse matrix, a NumPy array or a NetworkX graph{own}"
