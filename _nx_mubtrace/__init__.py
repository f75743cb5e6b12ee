"""What NetworkX reads of the backend while it is imported.

Every `import networkx` runs this, whether or not the backend is wanted. So it stands outside
`mubtrace_gpu` and imports nothing. The backend itself is `mubtrace_gpu._networkx`.
"""

_SIMPLE = "Directed graphs and multigraphs are not supported."
_CLUSTERING = "Multigraphs are not supported.\nWeights must be finite, not negative, and not all 0."
_NETWORK = "Weights must be finite and not negative, and those above 0 must connect the graph."
_CLOSENESS = f"{_NETWORK}\n`dtype` must be double precision, and every `solver` factorises."


def get_info() -> dict[str, object]:
    return {
        "backend_name": "mubtrace",
        "project": "mubtrace-gpu",
        "package": "mubtrace_gpu",
        "short_summary": "Exact triangles, clustering and resistances of large graphs.",
        "functions": {
            "average_clustering": {"additional_docs": _CLUSTERING},
            "clustering": {"additional_docs": _CLUSTERING},
            "current_flow_closeness_centrality": {"additional_docs": _CLOSENESS},
            "effective_graph_resistance": {"additional_docs": _NETWORK},
            "kemeny_constant": {"additional_docs": _NETWORK},
            "resistance_distance": {"additional_docs": _NETWORK},
            "transitivity": {"additional_docs": _SIMPLE},
            "triangles": {"additional_docs": _SIMPLE},
        },
    }
