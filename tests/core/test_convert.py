"""`mubtrace convert`, `--largest-component`, and the commands on a saved graph."""

import json
import os
from pathlib import Path

import pytest

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main
from mubtrace_gpu._cli.catalogue import JOBS

TABLE = "source,target,weight\na,b,1\nb,c,2\nc,a,4\nc,d,8\nx,y,1\n"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text(TABLE)

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_it_saves_what_the_options_ask_for(run):
    status, out, err = run("convert a.csv out --weight --directed --largest-component --json")
    assert status == 0
    assert json.loads(out) == {"nodes": 4, "edges": 4, "bytes": os.path.getsize("out")}
    assert "6 nodes, 5 edges" in err
    assert "the largest component has 4 nodes and 4 edges" in err
    graph = mt.read_graph("out")
    assert graph.labels.tolist() == ["a", "b", "c", "d"]
    assert graph.arcs.toarray().tolist() == [[0, 1, 0, 0], [0, 0, 2, 0], [4, 0, 0, 8], [0] * 4]


def test_it_warns_of_what_the_file_will_not_hold(run):
    Path("arcs.txt").write_text("# Directed graph\n1 2 0.5\n2 3 1.5\n3 4 1.5\n")
    status, out, err = run("convert arcs.txt out")
    assert (status, out.split(" in ")[0]) == (0, "out: 4 nodes and 3 edges")
    assert "pass --weight" in err
    assert "pass --directed" in err


@pytest.mark.parametrize("weight", ["", "--weight", "--no-weight"])
@pytest.mark.parametrize("name", ["clustering", "entropy", "triangles", "trace --power 3"])
def test_a_command_gives_for_the_saved_graph_what_it_gives_for_the_table(run, name, weight):
    run("convert a.csv out --weight")
    table, saved = (run(f"{name} {file} {weight} --seed 0 --json") for file in ("a.csv", "out"))
    assert saved[:2] == table[:2]
    assert (saved[0], "--weight" in saved[2]) == (0, "--weight" in table[2])


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.name)
def test_the_largest_component_is_taken_or_refused(run, job):
    Path("b.csv").write_text(TABLE.removesuffix("x,y,1\n"))
    status, out, err = run(f"{job.name} a.csv --largest-component --no-weight --seed 0 --json")
    if job.takes_graph:
        assert (status, out) == (0, run(f"{job.name} b.csv --no-weight --seed 0 --json")[1])
    else:
        assert (status, out) == (2, "")
        assert "mubtrace convert FILE OUT --largest-component" in err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing a.csv", "is no saved graph"),
        ("a.csv a.csv", "would overwrite the input"),
        ("saved ./saved", "would overwrite the input"),
        ("missing nowhere/out", "folder does not exist"),
        ("missing .", "is a folder"),
        ("missing -", "a file's name is needed"),
        ("a.csv --weight out", "FILE and then OUT before any option"),
        ("a.csv saved --json out", "no option between them"),
        ("missing saved", "no such file"),
    ],
)
def test_a_bad_out_is_refused_before_file_is_read(run, words, cause):
    run("convert a.csv saved")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = run(f"convert {words}")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_saved_graph_is_replaced_even_if_damaged(run):
    run("convert a.csv out")
    os.truncate("out", 100)
    assert run("convert a.csv out --largest-component")[0] == 0
    assert mt.read_graph("out").nodes == 4


def test_the_remedy_for_a_disconnected_graph_is_the_flag(run):
    assert "with --largest-component" in run("kirchhoff a.csv --no-weight")[2]
    out = run("kirchhoff a.csv --no-weight --largest-component --json")[1]
    assert json.loads(out)["value"] == pytest.approx(3 * 2 / 3 + 1 + 2 * 5 / 3)


def test_csv_does_not_take_the_first_of_several_files(run):
    status, _, err = run("clustering --csv a.csv b.csv c.csv")
    assert (status, Path("a.csv").read_text()) == (2, TABLE)
    assert "put FILE first" in err


@pytest.fixture
def parts(run):
    header, *rows = TABLE.splitlines(keepends=True)
    Path("parts").mkdir()
    Path("parts/0.csv").write_text("".join([header, *rows[:2]]))
    Path("parts/1.csv").write_text("".join([header, *rows[2:]]))


@pytest.mark.parametrize("file", ["parts", "parts/*.csv", "parts/0.csv parts/1.csv"])
def test_parts_are_one_table_and_none_is_overwritten(run, parts, file):
    assert run(f"convert {file} out --weight")[0] == run("convert a.csv whole --weight")[0] == 0
    assert Path("out").read_bytes() == Path("whole").read_bytes()
    assert json.loads(run(f"triangles {file} --json")[1])["value"] == 1
    before = Path("parts/1.csv").read_text()
    for line in f"convert {file} parts/1.csv", f"clustering {file} --csv parts/1.csv":
        assert "would overwrite the input" in run(line)[2]
    assert Path("parts/1.csv").read_text() == before


def test_a_saved_graph_is_no_part_of_a_table(run, parts):
    status, _, err = run("convert parts parts/out")
    assert (status, "move it" in err) == (0, True)
    status, _, err = run("triangles parts")
    assert (status, "part out" in err) == (2, True)
