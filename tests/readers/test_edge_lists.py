import numpy as np
import pytest
from written_graphs import assert_reads_as

from mubtrace_gpu._readers import read_graph, read_matrix

NUMBERS = [(1, 2), (2, 3), (3, 1), (3, 40)]
NAMES = [("Ann", "Bob"), ("Bob", "Cy"), ("Cy", "Ann"), ("Cy", "Dee")]


def table(above, row, edges):
    return above + "".join(row.format(u, v, i=i) + "\n" for i, (u, v) in enumerate(edges, 1))


@pytest.mark.parametrize(
    ("edges", "route"),
    [(NUMBERS, "native"), (NUMBERS, "numpy"), (NAMES, "numpy")],
    indirect=["route"],
)
@pytest.mark.parametrize(
    ("above", "row"),
    [
        *[("", f"{{}}{mark}{{}}") for mark in [" ", "\t", ",", ";", "|", ", ", " \t ", "\t\t"]],
        ("", "  {}   {}  "),
        ("", "{},{},"),
        ("", ",{},{}"),
        ("", '"{}" "{}"'),
        ("", "'{}','{}'"),
        ("", "{} {} 0"),
        ("", "{} {} 0,5"),
        ("", "{};{};0,5"),
        ("", "{},{},n/a"),
        ("", "{},{},red;blue"),
        ("", "{} {}\t1 1247658439"),
        ("", "{} {} {{'weight': 1, 'note': 'x y'}}"),
        ("", "{} {} # remark"),
        ("# one\n% two\n\n", "{} {}\n# between\n  \n"),
        ("", "{},{}\n,,"),
        ("sep=;\n", "{};{}"),
        ("Source,Target\n", "{},{}"),
        ("source target\n", "{}\t{}"),
        ("Source,Target\n", "{} {}"),
        ("Id;TARGET;Weight;source\n", "{i};{1};0;{0}"),
        ("From,To,Source,Target\n", "1990,1995,{},{}"),
        ("time,src_id,dst_id\n", "{i},{},{}"),
        (",source,target\n", "{i},{},{}"),
        (",0,1\n", "{i},{},{}"),
        ('"","V1","V2"\n', '"{i}",{},{}'),
        ('"from" "to"\n', '"{i}" "{}" "{}"'),
        ("# weight source target\n", "9 {} {}"),
        ("node_1,node_2\n", "{},{}"),
        ("name,friend,kind\n", "{},{},friend"),
        ("My network\nperson1 person2\n", "{} {}"),
        ("Exported,today\n\nperson1,person2\n", "{},{}"),
        ("#\tSource\tTarget\n", "{i}\t{}\t{}"),
        ("# time source target\n", "{i}\t{}\t{}"),
        ("t i j\n", "{i} {} {}"),
        ("u v\n", "{} {}"),
        ("Quelle;Ziel;Gewicht\n", "{};{};1,5"),
        ("home_team,away_team,goals\n", "{},{},{i}"),
        ("id1,name1,id2,name2\n", "{},x,{},y"),
        ("year,importer,exporter\n", "1990,{},{}"),
        ("who,whom,strength\n", "{},{},{i}"),
        ("Source Node\tTarget Node\n", "{}\t{}"),
        ("Links from here to there\n\nSource,Target\n", "{},{}"),
        ("Report,,\nExported,2020-01-05,\nRows,4,\n,,\nSource,Target,Weight\n", "{},{},"),
        ("Report\t\t\n\t\t\n", "{}\t{}\t1"),
        ("Source,Target,Note\n", '{},{},"two\n7,8\nlines"'),
        ("Source,Target\n", "{},{}\nSource,Target"),
    ],
)
def test_layouts(saved, route, above, row, edges):
    assert_reads_as(saved(table(above, row, edges)), edges)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(
    "text",
    [
        "My network\n1 2\n2 3\n3 1\n3 40",
        "Links from here to there\n1 2\n2 3\n3 1\n3 40",
        "Weight of links\n1 2 9\n2 3 9\n3 1 9\n3 40 9",
        "Rows,4\n\n1,2\n2,3\n3,1\n3,40",
        "1 2\n2 3 5\n3 1 0 77\n3 40",
        "1\t2\n2 3\n3\t1\n3\t40",
        "1.0,2.0\n2,3\n03,+1\n3,4.000000000000000000e+01",
        "1,2 # first\n2,3\n3,1\n3,40",
        "```csv\n1,2\n2,3\n3,1\n3,40\n```",
        "1 2\r2 3\r\n3 1\n3 40\n\x1a",
        "1 2\n2 3\n\ufeff3 1\n3 40\n",
    ],
)
def test_irregular_integer_lists(saved, text):
    assert_reads_as(saved(text), NUMBERS)


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("a b\n", [("a", "b")]),
        ("0 0\n", [(0, 0)]),
        ("1 0\n", [(1, 0)]),
        ("3 2\n1 2\n1 3\n", [(3, 2), (1, 2), (1, 3)]),
        ("-1 2\n2 -3\n", [(-1, 2), (2, -3)]),
        ("v1 v2\nv3 v4\nv4 v5\n", [("v1", "v2"), ("v3", "v4"), ("v4", "v5")]),
        ("node1,node2\nnode2,x\n", [("node1", "node2"), ("node2", "x")]),
        ("n1,n2,weight\nn2,n3,1\n", [("n2", "n3")]),
        ("c d\nd p\np c\n", [("c", "d"), ("d", "p"), ("p", "c")]),
        ("0,1\nAnn,Bob\nBob,Cy\n", NAMES[:2]),
        ("Ann,Bob,n/a\nCy,Dee,1\nDee,Ed,2\n", [("Ann", "Bob"), ("Cy", "Dee"), ("Dee", "Ed")]),
        ("go to\nfrom to\nto go\n", [("go", "to"), ("from", "to")]),
        ("1.1 1.10\n1.10 1.2\n", [("1.1", "1.10"), ("1.10", "1.2")]),
        (
            "1 234\t5\n5\t6 789\n6 789\t1 234\n",
            [("1 234", "5"), ("5", "6 789"), ("6 789", "1 234")],
        ),
        ("100 101\t1\n101 102\t1\n", [(100, 101), (101, 102)]),
        ("1,Jaws\n2,Jaws\n", [("1", "Jaws"), ("2", "Jaws")]),
        ("NA,nan\nnan,null\n", [("NA", "nan"), ("nan", "null")]),
        ("New York,San José\nSan José,Rome\n", [("New York", "San José"), ("San José", "Rome")]),
        ("Doe, J;Roe, R\nRoe, R;Poe, E\n", [("Doe, J", "Roe, R"), ("Roe, R", "Poe, E")]),
        ('"a, b" "c ""d"""\n"a, b" O\'Neil\n', [("a, b", 'c "d"'), ("a, b", "O'Neil")]),
        ('"a \\"b\\"" c\nc d\n', [('a "b"', "c"), ("c", "d")]),
        ('"Al" Y\t5" disk\n5" disk\tb\n', [('"Al" Y', '5" disk'), ('5" disk', "b")]),
        ("Zoe\u0308,a\nZoë ,b\n", [("Zoë", "a"), ("Zoë", "b")]),
        ('Source,Target\n"#a",#b\nc,#b\n', [("#a", "#b"), ("c", "#b")]),
        ("Source,Target\nsource,a\na,target\n", [("source", "a"), ("a", "target")]),
    ],
)
def test_ids(saved, text, edges):
    assert_reads_as(saved(text), edges)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("top", [10**8, 2**53 + 1, 2**63 - 1, 2**63, 2**64 - 1, 2**64, 10**25])
def test_large_ids_stay_distinct(saved, top):
    edges = [(0, top), (top, top - 1), (top - 1, 0)]
    path = saved(table("", "{} {}", edges))
    assert_reads_as(path, edges)
    assert read_graph(path).labels.tolist() == [0, top - 1, top]


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("bits", [12, 18, 64])
def test_a_file_of_several_chunks(saved, bits):
    rng = np.random.default_rng(bits)
    ids = rng.integers(2**bits, size=3000, dtype=np.uint64) >> rng.integers(
        9, size=3000, dtype="u8"
    )
    ends = ids[rng.integers(3000, size=(10_000, 2))]
    rows = [f"{u}\t{v}\t{'x' * 250}\r\n" for u, v in ends.tolist()]
    rows[5000] += "# a comment leaves a gap in its chunk\r\n"
    assert_reads_as(saved("".join(rows)), ends.tolist())


def test_bipartite_konect_has_two_id_spaces(saved):
    edges = [("left:1", "right:1"), ("left:1", "right:2"), ("left:2", "right:3")]
    path = saved("% bip unweighted\n% 4 3 3\n1 1\n1 2\n2 3\n3 1\n")
    assert_reads_as(path, [*edges, ("left:3", "right:1")])


def test_result_and_summary(saved):
    path = saved("5 7\n7 5\n9 9\n5 7\n")
    graph = read_graph(path)
    assert graph.labels.tolist() == [5, 7, 9]
    assert graph.adjacency.toarray().tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    assert (graph.adjacency.dtype, graph.adjacency.indices.dtype) == (np.float64, np.int32)
    assert graph._summary.startswith("edge list")
    assert graph._summary.endswith("3 nodes, 1 edge; dropped 1 self-loop and 2 duplicates")
    with pytest.warns(UserWarning, match="drops 1 self-loop"):
        assert (read_matrix(path) != graph.adjacency).nnz == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n2 3\n3\n4 1\n", "line 3: short row"),
        ("1 2\r2 3\r\n\r3", "line 4: short row"),
        ("7\n1 2\n2 3\n", "line 1: short row"),
        ("1,2,5\n2,,5\n3,1,5\n", "line 2: empty cell"),
        ("1\t2\t5\n2\t\t5\n3\t1\t5\n", "line 2: empty cell"),
        ("\t2\t5\n2\t3\t5\n3\t1\t5\n", "line 1: empty cell"),
        ("a\tb\t5\nb\t\t5\nc\ta\t5\n", "line 2: empty cell"),
        ("1\n2\n3\n", "line 1: short row"),
        ("Ann\nAnn,Bob\nBob,Cy\n", "line 1: short row"),
        ("Source,Target,Weight\na,b,1\nTotal,,1\n", "line 3: empty cell"),
        ("1 2\n2 3\n3 x\n", "line 3: the id 'x' is not an integer"),
        ("NaN 2\n2 3\n3 1\n", "line 1: the id 'NaN' is not an integer"),
        ("1 2\n2 3\n3 1.5\n", "line 3: the id '1.5'"),
        ("1,2\n#N/A,3\n3,1\n", "line 2: .*spreadsheet error"),
        ("a,b\nb,c\0\n", "line 2: .*control character"),
        ("1,2\n2,1.23457E+15\n", "line 2: .*rounded"),
        ('a,b\nb,"c\nc,a\n', "line 2: a quote is not closed"),
        ('a,b\nb,"c\nc,a"\n', "line 2: .*stray quote"),
        ("Source,Target\nAnn,Bob\nDoe, J,Bob\n", "line 3: .*more cells"),
        ("Ann Bob\nNew York Bob\nAnn Cy\n", "line 2: .*more cells"),
        ("Source,Target\na,#b\n#b,c\n", "line 3: .*comment or an edge"),
        ("Source,Type,Weight,Book\na,x,1,1\nb,x,2,1\n", "line 1: .*Source and a Target"),
        ("Id,Label\n1,Ann\n2,Bob\n", "line 1: .*Source and a Target"),
        ("id,parent,since\n1,2,1990\n2,3,1991\n", "line 1: .*Source and a Target"),
        ("block,from_hex,to_hex\n1,a,b\n", "line 1: .*Source and a Target"),
        (
            "".join(f"{100 + i} {i} {i + 1}\n" for i in range(9)),
            "0 and 1 do not seem to be the ends",
        ),
        ("Source,Target\n", "line 1: no edges"),
        ("node_1,node_2\n", "line 1: no edges"),
        ("Colour,Source,Target\n#f00,1,2\nred,2,3\n", "line 2: .*comment or an edge"),
        ("Colour,Source,Target\nred,1,2\n#f00,2,3\n", "line 3: .*comment or an edge"),
        ("31 30\n" + "".join(f"{i} {i + 1}\n" for i in range(30)), "counts of nodes and edges"),
        ("# nothing\n\n", "no edges"),
        ("# Nodes: 3 Edges: 3\n1 2\n2 3\n", "line 1: declares 3 edges, but the file has 2"),
        ("% sym unweighted\n% 3 3 3\n1 2\n2 3\n", "line 2: declares 3 edges"),
        ("Foo,Bar\nAnn,Bob\nBob,Cy\n", "line 1: .*header or an edge"),
        ("4 4 4\n1 2\n2 3\n3 1\n3 4\n", "line 1: .*counts of nodes and edges"),
        ("4 5\n0 1\n1 2\n2 0\n2 3\n3 0\n", "line 1: .*counts of nodes and edges"),
        ("1 2 3 4 5\n2 3 4 5\n3 4 5\n4 5\n", "adjacency lists"),
        ("1\t2,3\n2\t1,3\n3\t1,2\n", "lists of nodes"),
        ("Source,Target\na,b;c\nb,a;c\nc,a\n", "lists of nodes"),
        ("0 0 0 1 1 1 2 2 3 3\n1 2 3 2 3 4 3 4 4 5\n", "transpose"),
        ("a likes b\nb likes c\n", r"1 \['likes'\]"),
        ("1 -> 2\n2 -> 3\n", r"1 \['->'\]"),
        ("(1, 2)\n(2, 3)\n", "bracketed"),
    ],
)
def test_refusals(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_graph(saved(text))


def random_edges(order):
    rng = np.random.default_rng(0)
    return order(dict.fromkeys(map(tuple, rng.integers(60, size=(300, 2)).tolist())))


@pytest.mark.parametrize("order", [list, sorted])
@pytest.mark.parametrize(
    ("above", "row"),
    [
        ("", "{i} {} {} 0.25"),
        ("", "{i},{},{}"),
        ("", "1 {} {} 1"),
        ("", "2020-01-05,{},{}"),
        ("", "{i}0\t{}\t{}\t1A\t2B"),
        ("", "{}\thypernym\t{}"),
        ("call_id,caller,callee\n", "{i},{},{}"),
        ("season,winner,loser\n", "1990,{},{}"),
        ("duration,start_station,end_station\n", "{i}0,{},{}"),
    ],
)
def test_a_column_before_or_between_integer_ends_is_no_end(saved, above, row, order):
    with pytest.raises(ValueError, match="columns="):
        read_graph(saved(table(above, row, random_edges(order))))


@pytest.mark.filterwarnings("ignore:.*never repeats")
@pytest.mark.parametrize("above", ["", "who whom strength\n", "% asym positive\n"])
@pytest.mark.parametrize("shape", ["random", "sorted", "tree", "path"])
@pytest.mark.parametrize("heaviest", [20, 60])
def test_integer_weights_are_no_end(saved, above, shape, heaviest):
    rng = np.random.default_rng(1)
    edges = {
        "random": random_edges(list),
        "sorted": random_edges(sorted),
        "tree": [(i, int(rng.integers(i))) for i in range(1, 300)],
        "path": [(i, i + 1) for i in range(300)],
    }[shape]
    rows = "".join(f"{u} {v} {rng.integers(1, heaviest)}\n" for u, v in edges)
    assert_reads_as(saved(above + rows), edges)


def test_format_settles_what_is_ambiguous(saved):
    path = saved("Foo,Bar\nAnn,Bob\nBob,Cy\n")
    assert_reads_as(path, NAMES[:2], format="edgelist-header")
    assert_reads_as(path, [("Foo", "Bar"), *NAMES[:2]], format="edgelist-noheader")
    path = saved("1 2\n2 3\n3 x\n")
    assert_reads_as(path, [("1", "2"), ("2", "3"), ("3", "x")], format="edgelist")
    assert_reads_as(saved(table("40 4\n", "{} {}", NUMBERS)), NUMBERS, format="edgelist-header")
