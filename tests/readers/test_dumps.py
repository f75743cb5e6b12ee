"""Matrices and lists as other programs dump them: read right, or said not to be."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from written_graphs import KARATE, assert_reads_as, counted_lists, edge_set, simple

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main

CLUB = nx.Graph(KARATE)
K = nx.laplacian_matrix(CLUB, range(34)).toarray() + 1.5 * np.eye(34)
PHASES = np.triu(np.random.default_rng(0).uniform(-1, 1, K.shape), 1)
H = K * np.exp(1j * (PHASES - PHASES.T))


def entries(A, row="{} {} {}", base=1):
    cells = ((i + base, j + base, A[i, j].real, A[i, j].imag) for i, j in np.argwhere(A))
    return "".join(row.format(*each) + "\n" for each in cells)


def edges(row="{} {}"):
    return "".join(row.format(u, v) + "\n" for u, v in KARATE)


def assert_matrix(path, A, **options):
    np.testing.assert_array_equal(mt.read_matrix(path, **options).toarray(), A)


HALVES = {
    "bare": entries,
    "header": lambda A: "row,col,value\n" + entries(A, "{},{},{}", 0),
    "names": lambda A: "ID1\tID2\tKinship\n" + entries(A, "s{}\ts{}\t{}"),
    "value first": lambda A: "Value,ID1,ID2,\n" + entries(A, "{2},s{0},s{1},"),
    "numbers as names": lambda A: entries(A, base=1001),
    "called edges": lambda A: "Source,Target,Weight\n" + entries(A, "{},{},{}"),
    "dense": lambda A: pd.DataFrame(A).to_csv(),
    "general": lambda A: (
        f"%%MatrixMarket matrix coordinate real general\n34 34 {np.count_nonzero(A)}\n{entries(A)}"
    ),
}


@pytest.mark.parametrize("part", [np.tril, np.triu, np.asarray])
@pytest.mark.parametrize("name", HALVES)
def test_symmetric_mirrors_a_triangle(saved, capsys, name, part):
    path, truth = saved(HALVES[name](part(K))), np.linalg.slogdet(K)[1]
    assert mt.logdet(mt.read_matrix(path, symmetric=True)).value == pytest.approx(truth)
    assert main(["logdet", str(path), "--symmetric", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["value"] == pytest.approx(truth)
    assert "warning" not in err


def test_symmetric_takes_other_halves_and_refuses_two_that_differ(saved, tmp_path):
    np.save(path := tmp_path / "h.npy", np.triu(H))
    assert_matrix(path, H, symmetric=True)
    half = sp.coo_array(np.tril(K))
    pd.DataFrame({"a": half.row, "b": half.col, "x": half.data}).to_parquet(path)
    assert_matrix(path, K, symmetric=True)
    with pytest.raises(ValueError, match=r"entry \(1, 2\) is -2.0, but it is said to be symmetric"):
        mt.read_matrix(saved(entries(K + np.triu(K))), symmetric=True)


@pytest.mark.parametrize("labels", [True, False])
@pytest.mark.parametrize("kept", [np.tri(34), np.tri(34).T], ids=["lower", "upper"])
def test_symmetric_takes_a_table_whose_other_half_is_blank(saved, kept, labels):
    text = pd.DataFrame(K).where(kept > 0).to_csv(index=labels, header=labels)
    for format in None, "dense":
        assert_matrix(saved(text), K, symmetric=True, format=format)
        assert_matrix(saved(text.replace(",", " ")), K, symmetric=True, format=format)
        with pytest.raises(ValueError, match="data: "):
            mt.read_matrix(saved(text), format=format)


def test_ids_with_gaps_may_be_row_numbers_or_labels(saved):
    text = "1 1 2\n5 1 1\n5 5 3\n9 9 4\n"
    with pytest.warns(UserWarning, match="leaves 6 rows empty"):
        assert mt.read_matrix(saved(text), symmetric=True).shape == (9, 9)
    path = saved("Source Target Weight\n" + text)
    assert_matrix(path, [[2, 1, 0], [1, 3, 0], [0, 0, 4]], symmetric=True)


def test_a_half_in_any_order_of_names_is_said(saved):
    rows = np.random.default_rng(0).permutation(entries(np.tril(K), "s{},s{},{}").splitlines())
    path = saved("row,col,value\n" + "\n".join(rows))
    with pytest.warns(UserWarning, match="pass symmetric=True"):
        mt.read_matrix(path)
    found = np.linalg.eigvalsh(mt.read_matrix(path, symmetric=True).toarray())
    np.testing.assert_allclose(found, np.linalg.eigvalsh(K))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("function", [mt.logdet, mt.trace_inverse, mt.diagonal_inverse])
def test_a_triangle_is_refused_with_symmetric_and_not_logabsdet(function, form, backend):
    with pytest.raises(ValueError, match="symmetric=True") as caught:
        function(form(np.tril(K)), backend=backend)
    assert "logabsdet" not in str(caught.value)
    with pytest.raises(ValueError, match="Hermitian") as caught:
        function(form(K + np.tril(K)), backend=backend)
    assert "symmetric=True" not in str(caught.value)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("sizes", ["34 34 190 0 0 0 0", "34 190", "34 34 190 1"])
@pytest.mark.parametrize("place", [0, 100, 190])
def test_a_line_of_sizes_is_no_entry(saved, sizes, place):
    rows = entries(K).splitlines()
    text = "\n".join([*rows[:place], "{}", *rows[place:]])
    with pytest.raises(ValueError, match=f"line {place + 1}: .* other rows have 3.* put # before"):
        mt.read_matrix(saved(text.format(sizes)), format="triplets")
    assert_matrix(saved(text.format(f"# {sizes}")), K, format="triplets")


def test_sizes_that_pass_for_an_entry_are_said(saved):
    with pytest.warns(UserWarning, match="line 1 .* may give the sizes"):
        mt.read_matrix(saved("34 34 500\n" + entries(K)), format="triplets")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", [" ", ","])
def test_a_named_edge_list_is_checked_to_its_end(saved, mark, end):
    rows = edges().splitlines() * 2000
    for place, formats in (0, [None, "edgelist"]), (78_000, ["edgelist"]), (len(rows), [None]):
        text = end.join([*rows[:place], "99 98 7 0", *rows[place:]]).replace(" ", mark)
        for format in formats:
            with pytest.warns(UserWarning, match=f"line {place + 1} is read as an edge"):
                mt.read_graph(saved(text), format=format, weight=False)


def test_complex_triplets(saved):
    row = "{} {} {} {}"
    for A in H, H - np.diag(H.diagonal()):
        for format in None, "triplets":
            assert_matrix(saved(entries(A, row)), A, format=format)
    A = H + np.triu(H)
    with pytest.raises(
        ValueError, match="complex triplets, give them the header 'row col real imag'"
    ):
        mt.read_matrix(saved(entries(A, row)), format="triplets")
    assert_matrix(saved("row col real imag\n" + entries(A, row)), A)


def test_a_column_of_numbers_is_not_left_unused_in_silence(saved, capsys):
    """GCTA writes a count before each value, and these are no complex numbers."""
    path = saved(entries(K, "{} {} 400 {}"))
    with pytest.raises(ValueError, match=r'weight="COLUMN".*directed=True\).arcs'):
        mt.read_matrix(path, format="triplets")
    with pytest.warns(UserWarning, match="column 2 are left unused"):
        graph = mt.read_graph(path, format="triplets", weight=3, directed=True)
    assert np.array_equal(graph.arcs.toarray(), K)
    assert main(["trace", str(path), "--format", "triplets", "--weight", "3", "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["value"] == K.trace()
    assert "column 2 are left unused" in err


def test_inla(saved):
    text = counted_lists(CLUB) + "34 0\n"
    assert_reads_as(saved("35\n" + text), KARATE, range(35))
    with pytest.raises(ValueError, match="declares 36 nodes"):
        mt.read_graph(saved("36\n" + text))
    for above, format in ("", "edgelist"), ("35\n", "edgelist-header"), ("35\n", "adjlist"):
        with pytest.raises((ValueError, UserWarning), match='pass format="inla"'):
            mt.read_graph(saved(above + text), format=format, weight=False)
        assert_reads_as(saved(above + text), KARATE, range(35), format="inla")


def test_sizes_above_adjacency_lists_are_said(saved):
    with pytest.warns(UserWarning, match="line 1 .* if it gives sizes"):
        mt.read_graph(saved("34 78\n" + "\n".join(nx.generate_adjlist(CLUB))), format="adjlist")


def test_sif(saved):
    assert_reads_as(saved(edges("{} pp {}"), "a.sif"), KARATE)
    text = "Ada L\tknows\tBo\tCy\nAda L\tpd\tDi\nEd\n"
    pairs = [("Ada L", name) for name in ("Bo", "Cy", "Di")]
    assert_reads_as(saved(text), pairs, ["Ada L", "Bo", "Cy", "Di", "Ed"], format="sif")
    with pytest.raises(ValueError, match="line 2: expected a node, an interaction"):
        mt.read_graph(saved("a pp b\nb pp", "a.sif"))


@pytest.mark.parametrize("prefix", ["adj_", "adj_matrix.", ""])
def test_csr_arrays_under_a_prefix(tmp_path, prefix):
    def parts(prefix, A):
        A = sp.csr_array(A)
        return {prefix + part: getattr(A, part) for part in ("data", "indices", "indptr", "shape")}

    A, path = np.triu(K), tmp_path / "a.npz"
    np.savez(path, **parts(prefix, A), **parts("attr_", K[:, :5]), labels=np.array([None]))
    assert_matrix(path, A)
    assert_matrix(path, K[:, :5], name="attr")
    assert mt.triangles(path).value == 45
    np.savez(path, **parts(prefix, A) | {prefix + "shape": (34, 9)})
    with pytest.raises(ValueError, match="damaged"):
        mt.read_matrix(path)


@pytest.mark.parametrize("A", [K, H], ids=["real", "complex"])
def test_petsc(saved, A):
    real = A is K
    script = (
        f"%Mat Object: 1 MPI process\n%  type: seqaij\n% Size = 34 34 \n% Nonzeros = 190 \n"
        f"zzz = zeros(190,{4 - real});\nzzz = [\n{entries(A, '{} {}  {}' + ' {}' * (not real))}];\n"
        " Mat_0 = spconvert(zzz);\n"
    )
    value = "{0.real}" if real else "{0.real} + {0.imag} i"
    rows = (
        f"row {i}:" + "".join(f" ({j}, {value.format(A[i, j])}) " for j in np.flatnonzero(A[i]))
        for i in range(34)
    )
    printed = "Mat Object: 1 MPI process\n  type: seqaij\n" + "\n".join(rows).replace("+ -", "- ")
    for text in script, printed:
        assert_matrix(saved(text), A)
        with pytest.raises(ValueError, match=r"cut off|expected"):
            mt.read_matrix(saved(text[:-400]))


@pytest.mark.parametrize(
    ("indices", "index", "values", "value"),
    [
        ("(3(1X,I1))", " {}", "(3(1PE10.3))", "{:10.3E}"),
        ("(3(I1,1X))", "{}x", "(1P,3(2X,E10.3))", "xx{:10.3E}"),
        ("(I1,I1,I1)", "{}", "(3ES11.3E2)", "{:11.3E}"),
    ],
)
def test_fortran_formats_with_groups_and_skips(saved, indices, index, values, value):
    def card(form, *items):
        return "".join(map(form.format, items))

    lines = ["title", "4 2 1 1", "RUA 3 3 3 0", f"{indices:16}{indices:16}{values}"]
    lines += [card(index, 1, 2, 3), card(index, 4), card(index, 3, 1, 2)]
    lines += [card(value, -1.5, -20, -0.25), ""]
    assert_matrix(saved("\n".join(lines)), [[0, -20, 0], [0, 0, -0.25], [-1.5, 0, 0]])


def test_a_weight_with_thousands_and_decimals(saved):
    for text in (
        'a,b,"1,200.75"\nb,c,2.5\n',
        "a\tb\t1,200.75\nb\tc\t2.5\n",
        "a;b;1.200,75\nb;c;2,5\n",
    ):
        assert mt.read_graph(saved(text), weight=True).weights.sum() == 2 * 1203.25
    assert mt.from_edges([("a", "b", "1,200.75")], weight=2).weights[0, 1] == 1200.75
    for text in "a;b;1.200,75\nb;c;1.300\n", "a;b;1,200.75\nb;c;1,300\n":
        with pytest.raises(ValueError, match="decimals or thousands"):
            mt.read_graph(saved(text), weight=True)
    with pytest.warns(UserWarning, match="line 2 .* weight may be cut short"):
        mt.read_graph(saved("from,to,weight\na,b,1,200.75\n" + edges("n{},n{},3")), weight=True)


@pytest.mark.parametrize("header", [",Gold,Silver,Oil", "Gold\tSilver\tOil", ",a,b", ",0,1,2,3"])
def test_a_header_alone_is_no_edge(saved, header):
    for read in mt.read_matrix, mt.read_graph:
        with pytest.raises(ValueError, match="header with no rows"):
            read(saved(header + "\n"))
    assert mt.read_graph(saved(header), format="edgelist-noheader", weight=False).edges == 1


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("name", ["Ada\xa0L", "Ada\u202fL", "Ada L\u200b"])
def test_names_that_look_the_same(saved, name):
    pairs = [(name, "Bo"), ("Bo", "Cy"), ("Cy", "Ada L")]
    graph = mt.read_graph(saved("Source,Target\n" + "".join(f"{u},{v}\n" for u, v in pairs)))
    assert edge_set(graph) == simple([*pairs[:2], ("Cy", name)])
    with pytest.warns(UserWarning, match="look the same"):
        assert mt.from_edges(pairs).nodes == 4


def test_another_librarys_object_gets_a_conversion():
    class Own:
        def to_scipy(self):
            return sp.eye_array(3)

    with pytest.raises(TypeError, match=r"got Own; convert it .* its \.to_scipy\(\) may"):
        mt.trace(Own())
    # PyTorch Geometric's Data iterates over (name, tensor) pairs, which would pass for edges.
    Data = type("Data", (dict,), {"__module__": "torch_geometric.data.data"})
    for function in mt.triangles, mt.trace, mt.from_edges:
        with pytest.raises(TypeError, match="to_scipy_sparse_matrix"):
            function(Data())
