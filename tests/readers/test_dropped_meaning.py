"""Values, directions and kinds of node are read as they are meant, or their loss is said."""

import json
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main

REAL = np.diag(2.5 + np.arange(12) / 10) - np.eye(12, k=1) - np.eye(12, k=-1)
COMPLEX = REAL + 0.5j * (np.eye(12, k=-1) - np.eye(12, k=1))
FLAGS = ["", "--symmetric", "--directed", "--no-directed"]


def entries(A, row):
    A = sp.coo_array(A)
    return "".join(row(i, j, x.item()) + "\n" for i, j, x in zip(A.row, A.col, A.data, strict=True))


@pytest.fixture
def trace(capsys):
    def run(path, flags=""):
        main(["trace", str(path), "--json", *flags.split()])
        out, err = capsys.readouterr()
        return json.loads(out)["value"] if out else None, err

    return run


NOTATIONS = {
    "Python": (COMPLEX, "", lambda i, j, x: f"{i} {j} {x}"),
    "R": (COMPLEX, "i,j,x\n", lambda i, j, x: f"{i + 1},{j + 1},{x.real}{x.imag:+}i"),
    "Julia": (COMPLEX, "", lambda i, j, x: f"{i}\t{j}\t{x.real} + {x.imag}im".replace("+ -", "- ")),
    "C++": (COMPLEX, "", lambda i, j, x: f"{i} {j} ({x.real},{x.imag})"),
    "no diagonal": (1j * COMPLEX.imag, "", lambda i, j, x: f"{i} {j} {x}"),
    "Fortran": (REAL, "", lambda i, j, x: f"{i + 1} {j + 1} {x:.6E}".replace("E", "D")),
    "fractions": (REAL, "", lambda i, j, x: f"{i} {j} {round(10 * x)}/10"),
}


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("options", [{}, {"symmetric": True}, {"format": "triplets"}])
@pytest.mark.parametrize("name", NOTATIONS)
def test_triplets_in_other_notations(saved, name, options):
    A, header, row = NOTATIONS[name]
    found = mt.read_matrix(saved(header + entries(A, row)), **options)
    assert found.toarray() == pytest.approx(A)


@pytest.mark.parametrize("flags", [*FLAGS, "--format edgelist --symmetric"])
@pytest.mark.parametrize(
    ("header", "value"),
    [("", "np.float64({})"), ("", "{}kg"), ("", "{}*^3"), ("i j x\n", "${}"), ("i j t\n", "{}")],
)
def test_numbers_that_are_not_read_are_named(saved, trace, header, value, flags):
    path = saved(header + entries(REAL, lambda i, j, x: f"{i} {j} {value.format(x)}"))
    assert "are left unused" in trace(path, flags)[1]
    assert "unused" not in trace(path, f"{flags} --no-weight")[1]


@pytest.mark.parametrize("flags", FLAGS)
@pytest.mark.parametrize("kind", ["txt", "csv", "parquet", "npy"])
def test_values_before_the_indices(tmp_path, trace, kind, flags):
    A, path = sp.coo_array(REAL), tmp_path / f"k.{kind}"
    table = pd.DataFrame({"x": A.data, "i": A.row, "j": A.col})
    write = {"parquet": table.to_parquet, "npy": lambda path: np.save(path, table)}
    write.get(kind, lambda path: table.to_csv(path, index=False, header=kind == "csv"))(path)
    _, said = trace(path, f"--columns 1,2 {flags}")
    assert "are left unused; if a column has the values, name it" in said
    if kind != "npy":
        value, said = trace(path, f"--columns 1,2 --weight 0 {flags}")
        assert value == pytest.approx(36.6)
        assert "warning" not in said


def test_an_accountants_number_is_not_read_as_complex(saved):
    with pytest.raises(ValueError, match=r"'\(1,200\)' is not a finite number"):
        mt.read_matrix(saved("row;col;value\n0;0;(1,200)\n1;1;3\n"))


def test_values_are_no_indices(saved, trace):
    path = saved(text := entries(REAL, lambda i, j, x: f"{x} {i} {j}"))
    for flags in "", "--symmetric":
        value, said = trace(path, f"--format triplets {flags}")
        assert value is None
        assert "'2.5' is not an integer" in said
        assert "--columns ROW,COL with --weight VALUE" in said
    assert "--weight COLUMN" in trace(path, "--format triplets --columns 1,2")[1]
    assert trace(path, "--format triplets --columns 1,2 --weight 0")[0] == pytest.approx(36.6)
    graph = mt.read_graph(path, columns=(1, 2), weight=0, directed=True)
    assert np.array_equal(graph.arcs.toarray(), REAL)
    assert np.array_equal(mt.read_matrix(saved("value row col\n" + text)).toarray(), REAL)
    whole = saved(entries(REAL, lambda i, j, x: f"{round(10 * abs(x)) + 20} {i} {j}"))
    assert "--columns FIRST,SECOND" in trace(whole, "--format triplets")[1]


def test_fractions_in_both_columns_are_labels(saved):
    path = saved("row col value\n" + entries(REAL, lambda i, j, x: f"{i}.5 {j}.5 {x}"))
    assert np.array_equal(mt.read_matrix(path).toarray(), REAL)


RNG = np.random.default_rng(0)
TWO_NUMBERINGS = RNG.integers(1, (500, 1500), (20_000, 2))
ONE_NUMBERING = np.array(nx.gnm_random_graph(300, 3000, seed=0, directed=True).edges)
THINGS = "listing booking recording feed building offer answer chapter ad link object"


def as_ids(edges, names):
    return pd.DataFrame(edges, columns=[f"{name}_id" for name in names.split()])


@pytest.mark.parametrize(
    "names",
    [f"user {thing}" for thing in THINGS.split()]
    + ["player match", "student subject", "drug target", "driver order", "rider driver"],
)
def test_the_ids_overrule_a_word_that_may_be_a_role(names):
    with pytest.warns(UserWarning, match="bipartite=True"):
        mt.from_edges(as_ids(TWO_NUMBERINGS, names))
    assert mt.triangles(mt.from_edges(as_ids(TWO_NUMBERINGS, names), bipartite=True)).value == 0
    assert mt.from_edges(as_ids(ONE_NUMBERING, names)).nodes == 300


@pytest.mark.parametrize(
    "names",
    ["source target", "follower followed", "citing cited", "sender receiver", "user friend"],
)
def test_plain_roles_are_one_kind_whatever_the_ids(names):
    assert mt.from_edges(as_ids(TWO_NUMBERINGS, names)).nodes == 1499


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("options", [{}, {"nbunch": range(40)}, {"data": True}, {"data": "weight"}])
def test_every_view_of_edges_keeps_direction_and_weights(kind, options):
    G = nx.gnp_random_graph(40, 0.2, seed=1, directed=kind().is_directed())
    nx.set_edge_attributes(G, {(u, v): 1 + u * v for u, v in G.edges}, "weight")
    view = kind(G).edges(**options)
    for weight in None, "weight":
        found = mt.clustering(view, directed=True, weight=bool(weight)).value
        assert found.mean() == pytest.approx(nx.average_clustering(G, weight=weight))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        mt.clustering(view, weight=False)
    assert len(said) == G.is_directed()


@pytest.mark.parametrize("names", ["user_id link_id vote", "link_id user_id vote"])
def test_an_id_that_repeats_is_no_index(saved, names):
    table = as_ids(TWO_NUMBERINGS[:400], "user link").assign(vote=np.arange(400) % 5)[names.split()]
    for read, given in (mt.from_edges, table), (mt.read_graph, saved(table.to_csv(index=False))):
        with pytest.warns(UserWarning, match="'link_id' repeats.*the columns are.*FIRST"):
            read(given, bipartite=True, weight=False)
        graph = read(given, columns=("user_id", "link_id"), bipartite=True, weight=False)
        assert graph.nodes == table.user_id.nunique() + table.link_id.nunique()
    table["link_id"] = range(400)
    for read, given in (mt.from_edges, table), (mt.read_graph, saved(table.to_csv(index=False))):
        assert read(given, bipartite=True).nodes == table.user_id.nunique() + 5
