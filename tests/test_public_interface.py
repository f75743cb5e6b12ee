"""What programs may rely on. A release may add to these lists, but never change or remove."""

import argparse
import ast
import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import pytest

import mubtrace_gpu as mt
from mubtrace_gpu._cli import build_parser, main

COMMON = (
    "samples=None, rtol=0.01, atol=0.0, confidence=0.95, max_samples=100000, probe='mub', "
    "seed=None, backend='auto', dtype=None, progress=False, client=None"
)
LOOSER = COMMON.replace("rtol=0.01", "rtol=0.1")
OF_EDGES = "columns=None, weight=None, directed=None, bipartite=None"
SIGNATURES = {
    "trace": f"(A, *, power=1, groups=None, method='auto', {COMMON})",
    "triangles": f"(G, *, method='auto', {COMMON})",
    "transitivity": f"(G, *, method='auto', {COMMON})",
    "node_triangles": f"(G, *, {COMMON})",
    "clustering": f"(G, *, weight=None, directed=None, {COMMON})",
    "log_spanning_trees": f"(G, *, weight=None, method='auto', {COMMON})",
    "kirchhoff_index": f"(G, *, weight=None, method='auto', {COMMON})",
    "effective_resistance": f"(G, pairs=None, *, weight=None, method='auto', {LOOSER})",
    "electrical_closeness": f"(G, *, weight=None, method='auto', {LOOSER})",
    "kemeny_constant": f"(G, *, weight=None, method='auto', {COMMON})",
    "diagonal": f"(A, *, power=1, method='auto', {COMMON})",
    "diagonal_function": f"(A, f, *, method='auto', {COMMON})",
    "diagonal_inverse": f"(A, *, pseudo=False, method='auto', {COMMON})",
    "subgraph_centrality": f"(G, *, weight=None, method='auto', {COMMON})",
    "logabsdet": f"(A, *, method='auto', {COMMON})",
    "trace_function": f"(A, f, *, B=None, normalize=False, method='auto', {COMMON})",
    "logdet": f"(A, *, shifts=None, method='auto', {COMMON})",
    "trace_inverse": f"(A, *, B=None, groups=None, shifts=None, method='auto', {COMMON})",
    "spectral_density": f"(A, *, points=200, bandwidth=None, method='auto', {COMMON})",
    "estrada_index": f"(G, *, log=False, weight=None, method='auto', {COMMON})",
    "heat_trace": f"(G, times, *, weight=None, method='auto', {COMMON})",
    "von_neumann_entropy": f"(G, *, weight=None, method='auto', {COMMON})",
    "prepare": "(A, *, backend='auto', dtype=None)",
    "solve": "(A, b, *, rtol=1e-08, pseudo=False, backend='auto', progress=False)",
    "QuadraticForm": "(fn, n)",
    "MUB": "(dim)",
    "read_graph": f"(path, *, format=None, {OF_EDGES}, progress=False)",
    "read_matrix": "(path, *, format=None, name=None, symmetric=False)",
    "from_edges": f"(edges, *, {OF_EDGES}, progress=False)",
    "available_backends": "()",
}
KEYS = {
    *("value", "stderr", "interval", "confidence", "converged", "samples", "matvecs"),
    *("random_bits", "seed", "method", "backend"),
}
SIZES = {"nodes", "edges"}
RUN_OPTIONS = (
    "--json --samples --rtol --atol --confidence --max-samples --max_samples --probe --seed "
    "--backend --dtype --progress --no-progress --scheduler"
)
FILE_OPTIONS = (
    "--format --columns --weight --no-weight --name --directed --no-directed --bipartite "
    "--no-bipartite --symmetric --largest-component"
)
JOBS = {  # the options and the JSON keys of its own
    "triangles": ("--method", SIZES),
    "trace": ("--power --method --groups --csv", set()),
    "transitivity": ("--method", SIZES),
    "node-triangles": ("--csv", SIZES | {"labels"}),
    "clustering": ("--csv", SIZES | {"labels"}),
    "subgraph-centrality": ("--method --csv", SIZES | {"labels"}),
    "diagonal": ("--power --method --csv", set()),
    "diagonal-inverse": ("--pseudo --method --csv", set()),
    "logdet": ("--method --shifts --csv", set()),
    "logabsdet": ("--method", set()),
    "trace-inverse": ("--method --B --groups --shifts --csv", set()),
    "density": ("--points --bandwidth --method --csv", {"grid", "bandwidth"}),
    "estrada": ("--log --method", SIZES),
    "heat-trace": ("--times --method --csv", SIZES | {"times"}),
    "entropy": ("--method", SIZES),
    "spanning-trees": ("--method", SIZES),
    "kirchhoff": ("--method", SIZES),
    "effective-resistance": ("--pairs --method --csv", SIZES | {"labels"}),
    "electrical-closeness": ("--method --csv", SIZES | {"labels"}),
    "kemeny": ("--method", SIZES),
}


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(inspect.Signature(bare))


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_names_and_signatures():
    assert (
        public(mt) - {"torch"} == set(mt.__all__) == {*SIGNATURES, "Estimate", "ConvergenceWarning"}
    )
    assert {name: signature(getattr(mt, name)) for name in SIGNATURES} == SIGNATURES
    assert signature(mt.MUB(2).vectors) == "(bases, indices, *, backend='auto')"
    assert signature(mt.Estimate.plot) == "(self, ax=None)"
    assert issubclass(mt.ConvergenceWarning, UserWarning)


def test_names_and_signatures_for_pytorch():
    pytest.importorskip("torch")
    import mubtrace_gpu.torch as extra

    assert {name: signature(getattr(extra, name)) for name in extra.__all__} == {
        "logdet": f"(K, *, method='auto', {COMMON})",
        "inv_quad_logdet": f"(K, y, *, method='auto', {COMMON})",
        "hessian": "(loss, parameters, *, batches=None)",
    }


def test_attributes(tmp_path):
    (tmp_path / "graph.txt").write_text("1 2\n")
    graph = mt.read_graph(tmp_path / "graph.txt")
    assert (
        public(graph)
        == {"adjacency", "labels", "weights", "arcs", "save", "largest_component"} | SIZES
    )
    assert public(mt.prepare(np.eye(2))) == {"shape", "with_values"}
    assert public(mt.MUB(2)) == {"dim", "vectors"}
    assert public(mt.QuadraticForm(sum, 2)) == {"fn", "n"}
    members, A = KEYS | {"to_dict", "plot"}, np.ones((3, 3))
    assert public(mt.trace(A)) == members
    assert public(mt.diagonal(graph)) == members | {"labels"}
    assert public(mt.subgraph_centrality(graph)) == members | {"labels"}
    for function in mt.logdet, mt.trace_inverse:
        assert public(function(A, shifts=[1])) == members | {"shifts"}
    assert public(mt.heat_trace(graph, [1])) == members | {"times"}
    assert public(mt.spectral_density(A)) == members | {"grid", "density", "bandwidth"}
    with pytest.raises(dataclasses.FrozenInstanceError):
        mt.trace(A).value = 0


def test_options():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {
        name: set(parser._option_string_actions) - {"-h", "--help"}
        for name, parser in commands.choices.items()
    }
    expected = {
        name: f"{RUN_OPTIONS} {FILE_OPTIONS} --plot {own}" for name, (own, _) in JOBS.items()
    }
    expected["convert"] = f"{FILE_OPTIONS} --json --progress --no-progress"
    expected |= {"demo": RUN_OPTIONS, "info": "--json", "selftest": "--json --backend"}
    assert found == {name: set(options.split()) for name, options in expected.items()}


def test_json_keys(tmp_path, capsys, small_demo):
    def printed(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    np.save(tmp_path / "a.npy", np.eye(4) + 1)
    for name, (_, own) in JOBS.items():
        assert printed(name, str(tmp_path / "a.npy")).keys() == KEYS | own
    for name in "logdet", "trace-inverse":
        assert printed(name, str(tmp_path / "a.npy"), "--shifts", "1").keys() == KEYS | {"shifts"}
    np.save(groups := tmp_path / "groups.npy", [0, 1, 1, 0])
    by_group = printed("trace", str(tmp_path / "a.npy"), "--groups", str(groups))
    assert by_group.keys() == KEYS | {"labels"}
    saved = printed("convert", str(tmp_path / "a.npy"), str(tmp_path / "saved"))
    assert saved.keys() == SIZES | {"bytes"}
    assert printed("demo").keys() == KEYS | SIZES | {"exact", "routes", "logdet"}
    info, selftest = printed("info"), printed("selftest", "--backend", "numpy")
    versions = {"version", "python", "numpy", "scipy", "platform"}
    assert info.keys() == versions | {"default_backend", "backends"}
    assert info["backends"].keys() == {"cupy", "native", "numpy"}
    assert info["backends"]["numpy"].keys() == {"available", "detail"}
    assert selftest.keys() == {*info, "passed", "checks"}
    assert selftest["checks"][0].keys() == {"backend", "check", "passed", "error", "seconds"}


def test_the_numbering_of_the_bases():
    """It rests on the choice of the field's polynomial."""
    for dim, modulus, phases in [
        (8, 4, [0, 3, 2, 3, 1, 0, 3, 0]),
        (9, 3, [0, 1, 1, 0, 0, 2, 1, 0, 1]),
    ]:
        expected = np.exp(2j * np.pi * np.array(phases) / modulus) / np.sqrt(dim)
        np.testing.assert_allclose(mt.MUB(dim).vectors(5, 3)[:, 0], expected, atol=1e-15)


LAYERS = [
    ("_fields", "_estimate", "_arguments", "_memo", "_warn", "_plurals", "_startup"),
    ("_backends",),
    ("_operators", "_probes", "_mub"),
    ("_linalg",),
    ("_sampling",),
    ("_plan",),
    ("_estimators",),
    ("_applications", "_readers", "_cluster"),
    ("_cli", "_plots", "_networkx", "torch", "__init__", "__main__"),
]


def test_type_checkers_see_the_names_that_load_on_demand():
    tree = ast.parse(Path(mt.__file__).read_text("utf-8"))
    (branch,) = (node for node in tree.body if isinstance(node, ast.If))
    imported = {node.names[0].asname: node.module.split(".")[1] for node in branch.body}
    assert imported == mt._MODULE_OF
    assert set(mt.__all__) < set(dir(mt))
    assert not hasattr(mt, "triangle")


def test_imports_point_down():
    height = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    package, upward = Path(mt.__file__).parent, set()
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                targets = {name.split(".")[0] for name in names} - {"__version__"}
                upward |= {(parts[0], t) for t in targets if height[t] > height[parts[0]]}
    assert upward == {("_estimate", "_plots")}


def test_no_estimator_asks_where_an_array_is():
    questions = {"holder", "host_backend", "is_device_array", "library_of", "on_device", "xp"}
    package, asking = Path(mt.__file__).parent, set()
    for folder in "_estimators", "_plan", "_sampling":
        for path in (package / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                words = {getattr(node, field, None) for field in ("id", "attr")}
                if words & questions or str(getattr(node, "module", "")).endswith("places"):
                    asking.add(path.name)
    assert not asking
