"""Each remedy that a message offers is followed, in Python and in the command, to the answer."""

import json
import re
import shlex
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from written_graphs import KARATE, counted_lists, edge_set, simple

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main
from mubtrace_gpu._cli.wording import in_flags

CLUB = nx.Graph(KARATE)
REGULAR = nx.circulant_graph(40, [1, 2])
ORDER = np.random.default_rng(0).permutation(78)


def rows(row, above="", shift=0):
    lines = (row.format(u + shift, v + shift, i=i, k=ORDER[i]) for i, (u, v) in enumerate(KARATE))
    return above + "\n".join(lines) + "\n"


def lists(graph, head="{} ", between=" "):
    return "".join(head.format(u) + between.join(map(str, graph[u])) + "\n" for u in graph)


def trips(header, row="{k},2020-03-01 00:{i:02}:00,2020-03-01 00:{k:02}:00,{},{}"):
    return rows(row, header + "\n" if header else ""), (3, 4)


ENDS_IN_DOUBT = {
    "time first": (rows("17000{i:03},{},{}"), (1, 2)),
    "date first": (rows("2020-01-05 10:{i}\t{}\t{}"), (1, 2)),
    "seconds first": (rows("{i}.5 {} {}"), (1, 2)),
    "layer first": (rows("77 {} {} 1"), (1, 2)),
    "row numbers": (rows("{i},{},{}"), (1, 2)),
    "shuffled index": (rows("{k},{},{}"), (1, 2)),
    "relation between": (rows("n{} knows n{}"), (0, 2)),
    "arrow between": (rows("{} -> {}"), (0, 2)),
    "header": (rows("1990,{},{}", "season,winner side,loser\n"), (1, 2)),
    "R's names": (rows("17000{i:03},{},{}", "V1,V2,V3\n"), (1, 2)),
    "trips": trips("tripduration,starttime,stoptime,start station id,end station id"),
    "bare trips": trips(""),
    "twin times": trips("start_time,end_time,id,start_dock,end_dock", "{i},{k},{i},{},{}"),
    "far twins": (
        rows("bike {k},red,{i}.5,{i}.5,{},{}", "bike,paint,km,fare,dock1,dock2\n"),
        (4, 5),
    ),
}
DOUBTFUL = {
    "numbered columns": (rows("{},{}", "0,1\n", shift=1), CLUB),
    "sizes first": (rows("{} {}", "34 78\n"), CLUB),
    "lists": ("\n".join(nx.generate_adjlist(CLUB)), CLUB),
    "whole lists": (lists(CLUB), CLUB),
    "lists of names": (lists(nx.relabel_nodes(CLUB, "n{}".format), "{},", ","), CLUB),
    "equal lists": (lists(REGULAR), REGULAR),
    "lists after colons": (lists(CLUB, "{}: "), CLUB),
    "counted lists": (counted_lists(CLUB), CLUB),
    "equal counted lists": (counted_lists(REGULAR), REGULAR),
    "lists in a cell": (lists(CLUB, "{}\t", ","), CLUB),
}


def sizes(graph):
    return graph.number_of_nodes(), graph.number_of_edges(), sum(nx.triangles(graph).values()) // 3


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("name", DOUBTFUL)
def test_the_first_remedy_in_python_is_right(saved, name):
    text, truth = DOUBTFUL[name]
    with pytest.raises((ValueError, UserWarning)) as caught:
        mt.read_graph(saved(text), weight=False)
    message = str(caught.value)
    assert "--" not in message
    assert 'format="edgelist"' not in message
    remedy = re.search(r'pass (\w+=(\(.*?\)|".*?"))', message)[1]
    graph = mt.read_graph(saved(text), weight=False, **eval(f"dict({remedy})"))
    assert (graph.nodes, graph.edges, mt.triangles(graph).value) == sizes(truth)


@pytest.mark.parametrize("name", DOUBTFUL)
def test_the_first_remedy_of_the_command_is_right(saved, capsys, name):
    text, truth = DOUBTFUL[name]
    for command in ["triangles"], ["trace", "--power", "3"]:
        main([*command, path := str(saved(text))])
        message = capsys.readouterr().err
        assert "=" not in message
        assert "read_" not in message
        remedy = re.search(r"pass (--\w+ ('.*?'|\S*[^\s,]))", message)[1]
        assert main([*command, path, "--json", *shlex.split(remedy)]) == 0
        assert json.loads(capsys.readouterr().out)["value"] == sizes(truth)[2] * (
            6 if command[1:] else 1
        )


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("format", [None, "edgelist"])
@pytest.mark.parametrize("name", ENDS_IN_DOUBT)
def test_ends_in_doubt_are_shown_and_not_guessed(saved, name, format):
    text, ends = ENDS_IN_DOUBT[name]
    with pytest.raises((ValueError, UserWarning)) as caught:
        mt.read_graph(saved(text), weight=False, format=format)
    assert re.findall(r"columns=\(.*?\)", str(caught.value)) == ['columns=("FIRST", "SECOND")']
    assert re.search(rf"\b{ends[1]} ('[^']*' )?\['n?1', 'n?2', 'n?3'\]", str(caught.value))
    graph = mt.read_graph(saved(text), weight=False, format=format, columns=ends)
    assert (graph.nodes, graph.edges, mt.triangles(graph).value) == sizes(CLUB)


@pytest.mark.parametrize("name", ENDS_IN_DOUBT)
def test_the_command_asks_for_ends_in_doubt(saved, capsys, name):
    text, (u, v) = ENDS_IN_DOUBT[name]
    main(command := ["triangles", str(saved(text)), "--json"])
    assert re.findall(r"--columns \w+,\w+", capsys.readouterr().err) == ["--columns FIRST,SECOND"]
    assert main([*command, "--columns", f"{u},{v}"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == 45


def test_a_frame_does_not_take_two_times_for_its_ends():
    table = pd.DataFrame(KARATE, columns=["dock", "goal"])
    table.insert(0, "start_time", ORDER)
    table.insert(1, "end_time", ORDER + 1)
    with pytest.raises(ValueError, match=r"2 'dock' \['0', '1'\].*FIRST"):
        mt.triangles(table)


def test_a_tree_is_read_with_a_warning_that_columns_end(saved):
    rng = np.random.default_rng(0)
    edges = [(i, int(rng.integers(i))) for i in range(1, 300)]
    path = saved("".join(f"{u} {v} {rng.integers(9)}\n" for u, v in edges))
    with pytest.warns(UserWarning, match=r"never repeats.*columns="):
        assert edge_set(mt.read_graph(path, weight=False)) == simple(edges)
    assert edge_set(mt.read_graph(path, columns=(0, 1), weight=False)) == simple(edges)


@pytest.mark.usefixtures("route")
def test_columns_are_judged_on_the_whole_file(saved):
    rng = np.random.default_rng(0)
    u, v = rng.integers(40, size=(2, 3000))
    late = np.r_[rng.integers(40, size=300), np.arange(2700) // 2 + 40]  # a time, only in the end
    with pytest.raises(ValueError, match="0 and 1 do not seem to be the ends"):
        mt.read_graph(saved("".join(map("{} {} {}\n".format, late, u, v))))
    sources = np.tile(np.arange(300), 10)  # as row numbers, only in the beginning
    text = "".join(map("{} {} {}\n".format, sources, rng.integers(300, size=3000), v))
    assert mt.read_graph(saved(text), weight=False).nodes == 300


def gal(graph, header):
    lines = (f"{u} {len(graph[u])}\n{' '.join(map(str, graph[u]))}\n" for u in graph)
    return header + "\n" + "".join(lines)


WITH_LONER = nx.disjoint_union(CLUB, nx.empty_graph(1))
WRITERS = {
    "a.adjlist": lambda path: nx.write_adjlist(WITH_LONER, path),
    "multiline": lambda path: nx.write_multiline_adjlist(WITH_LONER, path),
    "gal": lambda path: path.write_text(gal(WITH_LONER, "0 35 club ID")),
    "old gal": lambda path: path.write_text(gal(WITH_LONER, "35")),
    "gwt": lambda path: path.write_text(rows("{} {} 1.5", "0 35 club ID\n", shift=1)),
    "gexf": lambda path: nx.write_gexf(WITH_LONER, path),
    "json": lambda path: path.write_text(
        json.dumps(
            {
                "nodes": [{"id": f"n{u}"} for u in WITH_LONER],
                "edges": [{"source": f"n{u}", "target": f"n{v}"} for u, v in KARATE],
            }
        )
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_that_name_every_node_need_no_advice(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    graph = mt.read_graph(path, directed=False if name == "gwt" else None)  # lists each edge once
    assert (graph.nodes, graph.edges, mt.triangles(graph).value) == (35, 78, 45)
    if name not in ("a.adjlist", "gwt"):  # which declare no number of edges
        path.write_bytes(path.read_bytes()[:-99])
        with pytest.raises(ValueError, match=r"line|cut off"):
            mt.read_graph(path)


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "npy", "json"])
def test_saved_tables(tmp_path, suffix, monkeypatch):
    path, table = tmp_path / f"a.{suffix}", pd.DataFrame(KARATE, ORDER, ["source", "target"])
    write = {"parquet": table.to_parquet, "xlsx": table.to_excel}
    write |= {"npy": lambda path: np.save(path, table)}
    write.get(suffix, lambda path: table.to_json(path, orient="records"))(path)
    assert edge_set(mt.read_graph(path)) == simple(KARATE)
    if module := {"parquet": "pyarrow.parquet", "xlsx": "openpyxl"}.get(suffix):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ValueError, match=r"mubtrace-gpu\[formats\]"):
            mt.read_graph(path)


def test_no_remedy_changes_the_question():
    laplacian = nx.laplacian_matrix(CLUB).astype(float)
    for A in laplacian, sp.linalg.aslinearoperator(laplacian), np.array([[2, 1], [0, 2]]):
        with pytest.raises((ValueError, UserWarning)) as caught:
            mt.logdet(A, method="plain", samples=8, seed=0)
        assert not re.search(r"multiple of I|/ 2|precondition", str(caught.value))


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("pass log=True", "pass --log"),
        ("weight=False or weight=2", "--no-weight or --weight 2"),
        ('columns=("a,b", "c") (of read_graph)', "--columns '\"a,b\",c'"),
        ("max_samples=9 was reached; loosen rtol", "--max-samples 9 was reached; loosen --rtol"),
        ("use dtype='float64'", "use --dtype float64"),
        ("samples must be at least 1", "--samples must be at least 1"),
        ("/x/name=3/rtol.txt: the id 'seed=1'", "/x/name=3/rtol.txt: the id 'seed=1'"),
    ],
)
def test_the_command_speaks_in_flags(python, command):
    assert in_flags(python) == command


def test_the_command_names_rows_by_their_labels(saved, capsys):
    for text, labels in [
        ("7 1004\n1004 2\n2 7\n", [2, 7, 1004]),
        (',a,"#b",c\na,0,1,1\n"#b",1,0,1\nc,1,1,0\n', ["a", "#b", "c"]),
    ]:
        command = ["diagonal", str(saved(text)), "--power", "3"]
        assert main(command) == 0
        printed = capsys.readouterr().out.splitlines()[2:]
        assert [row.split("\t")[0].strip('"') for row in printed] == list(map(str, labels))
        assert main([*command, "--json"]) == 0
        result = json.loads(capsys.readouterr().out)
        assert (result["labels"], result["value"]) == (labels, [2, 2, 2])


def test_the_command_takes_weights(saved, capsys):
    path = str(saved("u,v,cost\na,b,2\nb,c,3\n"))
    for flags, square in ([], 2), (["--no-weight"], 2), (["--weight", "cost"], 13):
        assert main(["estrada", path, "--json", *flags]) == 0
        out, err = capsys.readouterr()
        assert json.loads(out)["value"] == pytest.approx(1 + 2 * np.cosh(square**0.5))
        assert ("pass --weight cost to use them, or --no-weight" in err) == (not flags)
        assert main(["trace", path, "--power", "2", "--json", *flags]) == 0
        assert json.loads(capsys.readouterr().out)["value"] == 2 * square


def test_an_index_is_not_taken_for_an_end_in_silence(saved):
    table = pd.DataFrame(KARATE)
    assert edge_set(mt.from_edges(table.itertuples())) == simple(KARATE)
    with pytest.warns(UserWarning, match="as an index"):
        mt.read_graph(saved(table.to_csv()), columns=(0, 1), weight=False)


def test_the_command_says_how_an_array_of_edges_becomes_a_matrix(tmp_path, capsys):
    np.save(path := tmp_path / "edges.npy", KARATE)
    assert main(command := ["trace", str(path), "--power", "3", "--json"]) == 2
    assert main([*command, *capsys.readouterr().err.split()[-2:]]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == 6 * 45
