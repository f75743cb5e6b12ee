import argparse
import csv
import gzip
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from matrices import dense_triangles, grid_laplacian, random_graph

import mubtrace_gpu as mt
from mubtrace_gpu._cli import build_parser, main
from mubtrace_gpu._cli.catalogue import JOBS


@pytest.fixture
def run(capsys):
    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


GRAPH = random_graph(60, 0.3)


@pytest.fixture
def edges(tmp_path):
    lines = "".join(
        f"{u * 100_003}\t{v * 100_003}\n" for u, v in zip(*GRAPH.nonzero(), strict=True)
    )
    path = tmp_path / "edges.txt.gz"
    path.write_bytes(gzip.compress(f"# FromNodeId\tToNodeId\n{lines}".encode()))
    return path


def test_triangles_as_text(run, edges):
    status, out, err = run("triangles", edges)
    assert status == 0
    assert out.startswith(f"triangles: {dense_triangles(GRAPH):,}\ninterval:")
    assert "60 nodes" in err


def test_a_file_that_an_option_took_is_explained(run, edges):
    status, _, err = run("clustering", "--weight", edges)
    assert status == 2
    assert "FILE; put it first" in err


def test_json_is_the_result_of_the_function(run, edges, backend):
    options = "--method plain --samples 20 --seed 4 --confidence 0.9 --probe rademacher --json"
    _, out, _ = run("triangles", edges, "--backend", backend, *options.split())
    e = mt.triangles(
        GRAPH,
        method="plain",
        samples=20,
        seed=4,
        confidence=0.9,
        probe="rademacher",
        backend=backend,
    )
    assert json.loads(out) == e.to_dict() | {"nodes": 60, "edges": GRAPH.nnz // 2}


def test_trace_of_a_power(run, tmp_path):
    A = np.arange(16.0).reshape(4, 4)
    scipy.io.mmwrite(tmp_path / "a.mtx", A)
    _, out, _ = run("trace", tmp_path / "a.mtx", "--power", 3, "--json")
    assert json.loads(out)["value"] == np.trace(A @ A @ A)


def test_a_missed_tolerance_is_one_warning(run, edges):
    status, out, err = run("trace", edges, "--method", "plain", "--max-samples", 40)
    assert status == 0
    assert "NOT CONVERGED" in out
    assert err.splitlines()[0].startswith("mubtrace: warning: the interval")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("triangles {}.missing", "missing"),
        ("triangles {}.cut", "cut"),
        ("trace {} --samples 0", "samples"),
        ("trace {} --power x", "power"),
        ("triangles {} --colour", "--colour"),
        ("", "COMMAND"),
        ("triangles {} --plot a.txt", "a.txt"),
        ("triangles {} --plot {}.none/a.png", "folder"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, edges, words, cause):
    edges.with_suffix(".gz.cut").write_bytes(edges.read_bytes()[:-40])
    status, out, err = run(*(word.format(edges) for word in words.split()))
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize(
    "options", ["", "--method plain --samples 3000", "--method plain --samples 1"]
)
def test_a_plot_is_saved(run, edges, tmp_path, options):
    assert run("triangles", edges, "--plot", tmp_path / "a.png", *options.split())[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_is_saved_although_the_output_is_not_read(edges, tmp_path):
    command = sys.executable, "-u", "-m", "mubtrace_gpu", "clustering", edges
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        done = subprocess.run([*command, "--plot", tmp_path / "a.png"], stdout=pipe)
    assert done.returncode == 141
    assert (tmp_path / "a.png").exists()


def test_the_plotted_curve_ends_at_the_estimate():
    from matplotlib.figure import Figure

    e = mt.triangles(GRAPH, samples=200, seed=0)
    x, y = e.plot(Figure().subplots()).lines[0].get_data()
    assert (x[-1], y[-1]) == (200, pytest.approx(e.value))


def test_info_says_why_native_is_missing():
    script = (
        "import sys; sys.modules['mubtrace_gpu._native'] = None;"
        "from mubtrace_gpu._cli import main;"
        "main(['info', '--json']); sys.exit(main(['demo', '--backend', 'native']))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    backends = json.loads(done.stdout)["backends"]
    assert backends["numpy"]["available"]
    assert not backends["native"]["available"]
    assert "install" in backends["native"]["detail"]
    assert done.returncode == 2
    assert backends["native"]["detail"] in done.stderr


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_progress_bar_only_on_a_terminal(run, edges, monkeypatch):
    import termios

    words = "triangles", edges, "--samples", 100
    assert "probes" not in run(*words)[2]
    reader, writer = os.openpty()
    if hasattr(termios, "tcsetwinsize"):
        termios.tcsetwinsize(writer, (24, 80))
    with open(writer, "w") as terminal, open(reader, "rb", buffering=0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        run(*words)
        print("end", file=terminal, flush=True)
        shown = b""
        while b"end" not in shown:
            shown += screen.read(4096)
    assert b"probes/s" in shown


def test_import_loads_nothing_heavy():
    script = (
        "import sys, scipy.sparse; before = set(sys.modules); import mubtrace_gpu;"
        "print(*set(sys.modules) - before); from mubtrace_gpu import *;"
        "print(*set(sys.modules) - before)"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    at_first, loaded = (line.split() for line in printed.splitlines())
    assert "mubtrace_gpu._estimators" in set(loaded) - set(at_first)
    heavy = "cupy", "dask", "distributed", "matplotlib", "tqdm", "networkx", "igraph", "scipy"
    assert not [name for name in loaded if name.split(".")[0] in heavy]


def test_threads_may_be_the_first_to_use_the_names():
    script = """
import concurrent.futures, mubtrace_gpu as mt
with concurrent.futures.ThreadPoolExecutor(len(mt.__all__)) as pool:
    print(*(each.__name__ for each in pool.map(lambda name: getattr(mt, name), mt.__all__)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == mt.__all__


@pytest.mark.parametrize(
    ("command", "name", "values"),
    [("node-triangles", "triangles", [1, 1, 1, 0]), ("clustering", "clustering", [1, 1, 1 / 3, 0])],
)
def test_values_for_each_node_as_csv(run, tmp_path, command, name, values):
    labels, source, target = ["a, b", 'the "c"', "é", "#4"], tmp_path / "g.csv", tmp_path / "out"
    with open(source, "w", encoding="utf-8", newline="") as file:
        pairs = [(labels[u], labels[v]) for u, v in [(0, 1), (1, 2), (2, 0), (2, 3)]]
        csv.writer(file).writerows([("source", "target"), *pairs])
    before = source.read_bytes()
    status, out, _ = run(command, source, "--csv")
    header, *rows = csv.reader(out.splitlines())
    assert (status, header) == (0, ["label", name])
    assert {label: float(x) for label, x in rows} == dict(zip(labels, values, strict=True))
    printed = json.loads(run(command, source, "--csv", target, "--json")[1])
    assert target.read_text("utf-8") == out
    assert printed["labels"] == [label for label, _ in rows]
    assert run(command, source)[1].splitlines()[1] == f"# label\t{name}"
    for words in [source], [tmp_path], [tmp_path / "none" / "out"], ["--json"]:
        status, out, err = run(command, source, "--csv", *words)
        assert (status, out, source.read_bytes()) == (2, "", before)
        assert "--csv" in err


@pytest.mark.long
def test_the_demo_shows_each_route(run):
    found = json.loads(run("demo", "--json", "--seed", 1)[1])
    assert (found["method"], found["samples"]) == ("hubs", 32)
    assert found["routes"].keys() == {"plain", "hubs", "wedges", "exact"}
    for method, route in found["routes"].items():
        assert (route["method"], route["seconds"] > 0) == (method, True)
        assert abs(route["value"] - found["exact"]) <= 4 * route["stderr"]
    assert 0 < abs(found["value"] - found["exact"]) < 4 * found["stderr"]
    side, (sampled, exact) = (40 if found["nodes"] == 2**15 else 18), found["logdet"].values()
    line = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    assert exact["value"] == pytest.approx(np.log(sum(np.ix_(line, line, line))).sum(), rel=1e-12)
    assert 0 < abs(sampled["value"] - exact["value"]) < 4 * sampled["stderr"]


GRID = grid_laplacian(4).toarray()
SKEW = GRID + np.triu(np.arange(256.0).reshape(16, 16)) / 100


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A working folder with a few inputs."""
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("matrix.mtx", GRID)
    np.save("skew.npy", SKEW)
    Path("paw.csv").write_text("source,target\nann,bo\nbo,cy\ncy,ann\ncy,di\n")
    lines = "".join(f"{u} {v}\n" for u, v in zip(*GRAPH.nonzero(), strict=True))
    Path("graph.txt.gz").write_bytes(gzip.compress(lines.encode()))


PAW = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]])
SHIFTED = [GRID + t * np.eye(16) for t in (2, -1e-3, 0)]


@pytest.mark.parametrize(
    ("words", "truth"),
    [
        ("logabsdet skew.npy", np.linalg.slogdet(SKEW)[1]),
        ("trace-inverse matrix.mtx --B skew.npy", np.trace(np.linalg.solve(GRID, SKEW))),
    ],
)
def test_numbers_of_unsymmetric_matrices(run, here, words, truth):
    assert json.loads(run(*words.split(), "--json")[1])["value"] == pytest.approx(truth)
    assert float(run(*words.split())[1].split()[1]) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("words", "first", "keys", "truth"),
    [
        ("diagonal-inverse matrix.mtx", "index", range(16), np.linalg.inv(GRID).diagonal()),
        ("subgraph-centrality paw.csv", "label", "ann bo cy di", scipy.linalg.expm(PAW).diagonal()),
        ("diagonal paw.csv --power 2 --method auto", "label", "ann bo cy di", PAW.sum(axis=0)),
        (
            "logdet matrix.mtx --shifts 2 -1e-3 0",
            "shift",
            "2.0 -0.001 0.0",
            np.linalg.slogdet(SHIFTED)[1],
        ),
        (
            "trace-inverse matrix.mtx --shifts 2 -1e-3 0",
            "shift",
            "2.0 -0.001 0.0",
            np.linalg.inv(SHIFTED).trace(axis1=1, axis2=2),
        ),
    ],
)
def test_arrays_as_csv_text_and_json(run, here, words, first, keys, truth):
    header, *rows = csv.reader(run(*words.split(), "--csv")[1].splitlines())
    assert header == [first, "value", "low", "high"]
    assert [row[0] for row in rows] == (keys.split() if first != "index" else list(map(str, keys)))
    assert [float(row[1]) for row in rows] == pytest.approx(truth)
    assert np.loadtxt(run(*words.split())[1].splitlines(), usecols=1) == pytest.approx(truth)
    assert json.loads(run(*words.split(), "--json")[1])["value"] == pytest.approx(truth)


def test_the_method_of_a_diagonal_is_passed_on(run, here):
    options = "--power 2 --method plain --samples 8 --seed 1 --probe gaussian --json"
    printed = json.loads(run("diagonal", "matrix.mtx", *options.split())[1])
    e = mt.diagonal(GRID, power=2, method="plain", samples=8, seed=1, probe="gaussian")
    assert (printed["method"], printed["value"]) == ("plain", pytest.approx(e.value))


@pytest.mark.parametrize(
    ("text", "sums"),
    [
        ("0\n1\n0\n1\n", {0: 5, 1: 3}),
        ("# by savetxt\n1.0e+01\n2.0e+00\n2.0e+00\n-1.0e+00\n", {-1: 1, 2: 5, 10: 2}),
        ("far west\r\neast\r\neast\r\nfar west\r\n", {"east": 5, "far west": 3}),
        ('node,team\ndi,"x, y"\ncy,z\nbo,z\nann,"x, y"\n', {"x, y": 3, "z": 5}),
        ("di 7\ncy 7\nbo 3\nann 7\nnobody 5\n", {3: 2, 7: 6}),
    ],
)
def test_groups_by_position_or_by_label(run, here, text, sums):
    Path("groups").write_bytes(text.encode())
    printed = json.loads(run("trace", "paw.csv", "--power", 2, "--groups", "groups", "--json")[1])
    assert list(zip(printed["labels"], printed["value"], strict=True)) == list(sums.items())


@pytest.mark.parametrize(
    ("edges", "groups"),
    [
        ("007 8\n8 9\n", "007 a\n8 b\n9 a\n"),
        ("7 8\n8 9\n", "7.0e+00 a\n8.0e+00 b\n9.0e+00 a\n"),
        ("source,target\nle\u0301a,bo\nbo,cy\n", "le\u0301a,a\nbo,b\ncy,a\n"),
    ],
)
def test_a_label_in_groups_may_be_spelt_as_in_an_edge_list(run, here, edges, groups):
    Path("path").write_bytes(edges.encode())
    Path("groups").write_bytes(groups.encode())
    printed = json.loads(run("trace", "path", "--power", 2, "--groups", "groups", "--json")[1])
    assert printed["value"] == [1 + 1, 2]  # the degrees of a path's two ends, and of its middle


def test_groups_of_an_inverse(run, here):
    Path("g").write_text("west\n" * 4 + "east\n" * 12)
    entries = np.linalg.inv(GRID).diagonal()
    words = "trace-inverse", "matrix.mtx", "--groups", "g"
    _, *rows = csv.reader(run(*words, "--csv")[1].splitlines())
    sums = {"east": entries[4:].sum(), "west": entries[:4].sum()}
    assert {row[0]: float(row[1]) for row in rows} == pytest.approx(sums)
    _, out, _ = run(*words, "--B", "matrix.mtx", "--json")
    assert json.loads(out)["value"] == pytest.approx([12, 4])


@pytest.mark.parametrize("job", [job for job in JOBS if job.methods], ids=lambda job: job.name)
def test_the_exact_method_draws_nothing(run, here, job):
    words = job.name, "paw.csv" if job.takes_graph else "matrix.mtx", "--method", "exact"
    printed = json.loads(run(*words, "--json")[1])
    assert (printed["method"], printed["samples"]) == ("exact", 0)


def test_the_second_matrix_is_aligned_by_its_labels(run, here):
    Path("a.csv").write_text(",x,y\nx,2,1\ny,1,4\n")
    Path("b.csv").write_text(",y,x\ny,1,0\nx,0,10\n")
    _, out, _ = run("trace-inverse", "a.csv", "--B", "b.csv", "--json")
    assert json.loads(out)["value"] == pytest.approx((4 * 10 + 2 * 1) / 7)
    Path("b.csv").write_text(",y,z\ny,1,0\nz,0,10\n")
    assert "other labels" in run("trace-inverse", "a.csv", "--B", "b.csv")[2]


@pytest.mark.parametrize(
    ("words", "groups", "cause"),
    [
        ("logdet skew.npy", "", "use `mubtrace logabsdet`"),
        ("logdet matrix.mtx --csv", "", "--csv needs --shifts"),
        ("logdet matrix.mtx --shifts 1 -3", "", "shift -3"),
        ("logdet matrix.mtx --shifts nan", "", "--shifts must"),
        ("trace-inverse matrix.mtx --B skew.npy --shifts 1", "", "--B and --shifts"),
        ("trace-inverse matrix.mtx --B paw.csv", "", "16 rows, got 4"),
        ("trace-inverse matrix.mtx --B none.mtx", "", "none.mtx: no such file"),
        ("trace-inverse matrix.mtx --csv", "", "--csv needs --groups or --shifts"),
        ("trace-inverse matrix.mtx --groups g --shifts 1", "0\n" * 16, "--groups and --shifts"),
        ("trace-inverse matrix.mtx --groups g --B skew.npy", "0\n" * 16, "--B must be Hermitian"),
        ("logdet matrix.mtx --method exact --samples 8", "", "--method exact draws no probes"),
        ("trace-inverse - --B -", "", "standard input"),
        ("trace paw.csv --groups none", "", "none: no such file"),
        ("trace paw.csv --groups g", "0\n", "1 line and the matrix 4 rows"),
        ("trace paw.csv --groups g", "team\n0\n0\n1\n1\n", "no header"),
        ("trace paw.csv --groups g", "ann 1\nbo 1\ncy 1\n", "'di' has no group"),
        ("trace paw.csv --groups g", "ann 1\nann 2\n", "two groups"),
        ("trace paw.csv --groups g", "0,0,1,1\n", "every line"),
        ("trace paw.csv --groups g --csv g", "0\n0\n1\n1\n", "overwrite"),
        ("trace paw.csv --groups g --method xtrace", "0\n0\n1\n1\n", "--method must"),
    ],
)
def test_bad_options_name_their_cause(run, here, words, groups, cause):
    Path("g").write_text(groups)
    status, out, err = run(*words.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.name)
def test_help_explains_each_method_and_its_example_runs(run, here, job):
    text = run(job.name, "--help")[1]
    assert all(re.search(rf"^  {re.escape(name)} +\w+ \w+", text, re.M) for name in job.methods)
    assert run(*shlex.split(text.split("example:\n  mubtrace")[1]))[0] == 0
    if job.methods:  # the function lists the methods that it has
        with pytest.raises(ValueError, match="method") as refusal:
            job.function(PAW, *[1] * (job.name == "heat-trace"), method="?")
        assert set(re.findall(r"'([a-z+]+)'", str(refusal.value))) == set(job.methods)


def test_help_describes_every_option_in_a_sentence():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for parser in commands.choices.values():
        assert parser.format_help().isascii()  # which any terminal can show
        for text in parser.description, *(action.help for action in parser._actions):
            assert text == argparse.SUPPRESS or re.fullmatch(r"[A-Z].*\.", text, re.S)


def test_the_first_help_has_examples_that_run(run, here):
    text = run("--help")[1]
    examples = re.findall(r"^  mubtrace (\w+ .*)", text, re.M)
    assert {run(*line.split())[0] for line in examples} == {0}
    assert "--method auto" in text


@pytest.fixture
def picture(run, here, monkeypatch):
    from matplotlib.figure import Figure

    def picture(words):
        saved = []
        monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
        assert run(*words.split(), "--plot", "a.png")[0] == 0
        return saved[0].axes[0]

    return picture


@pytest.mark.parametrize(
    ("words", "across", "quantity"),
    [
        ("trace ./matrix.mtx --power 3 --method plain", "probes", "tr A³"),
        ("logdet matrix.mtx --shifts 0 1", "shift", "log det (A + tI)"),
        ("diagonal-inverse matrix.mtx", "row", "diagonal of A⁻¹"),
        ("subgraph-centrality graph.txt.gz", "nodes, ranked by value", "subgraph centrality"),
        ("clustering paw.csv", "node", "clustering coefficient"),
    ],
)
def test_a_plot_names_its_quantity_and_its_file(picture, words, across, quantity):
    ax = picture(words)
    assert ax.get_title() == f"{Path(words.split()[1]).name}: {quantity}"
    assert (ax.get_xlabel(), ax.get_ylabel()) == (across, quantity)


def test_an_exact_number_is_a_bar_under_its_digits(picture):
    ax, count = picture("triangles graph.txt.gz"), dense_triangles(GRAPH)
    assert [text.get_text() for text in ax.texts] == [f"{count:,}", "exact"]
    assert (ax.patches[0].get_width(), ax.get_xlabel()) == (count, "triangles")


def test_a_few_nodes_are_named_in_a_plot(picture):
    ax = picture("node-triangles paw.csv")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["ann", "bo", "cy", "di"]
    assert list(ax.lines[0].get_ydata()) == [1, 1, 1, 0]


# Sends Ctrl-C when the package first asks for NumPy.
_INTERRUPTER = """
import os, signal, sys
class Finder:
    def find_spec(self, name, *_):
        if name == "numpy":
            os.kill(os.getpid(), signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("program", ["-m mubtrace_gpu", "mubtrace", "own.py"])
def test_ctrl_c_during_start_up(tmp_path, program):
    (tmp_path / "sitecustomize.py").write_text(_INTERRUPTER)
    for name in "mubtrace", "own.py":
        (tmp_path / name).write_text("from mubtrace_gpu._cli import main\nmain()")
    done = subprocess.run(
        [sys.executable, *program.split(), "info"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    if program == "own.py":  # a program of the user's keeps its exception
        assert "KeyboardInterrupt" in done.stderr
    else:
        assert (done.returncode, done.stderr) == (130, "mubtrace: interrupted\n")


def test_ctrl_c_during_the_work_tidies_up_first(run, here, monkeypatch):
    from mubtrace_gpu import _startup
    from mubtrace_gpu._cli import jobs

    monkeypatch.setattr(os, "_exit", lambda _: pytest.fail("nothing was tidied up"))
    monkeypatch.setattr(jobs, "_read", lambda *_: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, _startup._leave)
    try:
        assert run("trace", "matrix.mtx") == (130, "", "mubtrace: interrupted\n")
    finally:
        assert signal.signal(signal.SIGINT, before) is _startup._leave


def as_seen(stream):
    """The lines that a terminal would be left with."""
    lines = []
    for line in stream.split("\n"):
        seen = ""
        for part in line.split("\r"):
            seen = part + seen[len(part) :]
        lines.append(seen.rstrip())
    return list(filter(None, lines))


def test_any_warning_of_the_command_has_a_line_of_its_own(run, here, monkeypatch):
    from mubtrace_gpu._sampling.run import Run

    def drew(*arguments, drew=Run.drew):
        warnings.warn("from elsewhere", stacklevel=1)
        drew(*arguments)

    monkeypatch.setattr(Run, "drew", drew)
    err = run("trace", "paw.csv", "--method", "plain", "--max-samples", 40, "--progress")[2]
    assert "probes/s" in err
    _, elsewhere, ours = as_seen(err)
    assert elsewhere == "mubtrace: warning: from elsewhere"
    assert re.fullmatch("mubtrace: warning: the interval .* may be zero", ours)


def test_the_bar_is_not_redrawn_while_a_warning_is_shown(capsys, monkeypatch):
    def slowly(*_, **__):
        time.sleep(0.05)
        print("warning", file=sys.stderr)

    monkeypatch.setattr("mubtrace_gpu._sampling.bar._TICK", 0.001)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = slowly
        mt.trace(PAW, method="plain", max_samples=40, progress=True, seed=0)
    assert as_seen(capsys.readouterr().err) == ["warning"]


@pytest.mark.parametrize(
    "words",
    [
        "trace paw.csv --method plain --samples 1 --probe gaussian",
        "trace one.mtx --method plain --max-samples 1",
        "logdet matrix.mtx --method plain --samples 1",
        "diagonal paw.csv --samples 1",
        "triangles paw.csv --method wedges --samples 1",
        "trace one.mtx --format triplets",
        "triangles column.txt",
    ],
)
def test_one_of_anything_is_singular(run, here, words):
    Path("one.mtx").write_text("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 2\n")
    Path("column.txt").write_text("7\n")
    _, out, err = run(*words.split(), "--progress")
    assert not re.findall(r"(?<![\d.,/])1 (?!is\b|has\b)(?:equal )?[a-z-]+s\b(?!/)", out + err)
    assert repr(mt.diagonal([[1]])).startswith("Estimate(1 value,")
