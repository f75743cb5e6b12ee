import contextlib
import csv
import gzip
import io
import random

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from written_graphs import EDGE_LISTS, WRITERS, assert_reads_as, edge_set, graphml, metis

from mubtrace_gpu._readers import read_graph, read_matrix
from mubtrace_gpu._readers.errors import ReadError
from mubtrace_gpu._readers.tables import text_ends

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
edge_lists = st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=1, max_size=25)
SAMPLE = [(1, 2), (2, 3), (3, 1), (3, 4), (5, 4), (5, 5), (2, 1), (6, 2)]


def binary_files(A):
    for write in (
        lambda file: np.save(file, A),
        lambda file: sp.save_npz(file, sp.csr_array(A), compressed=False),
        lambda file: scipy.io.savemat(file, {"Problem": {"A": sp.csc_array(A), "name": "x"}}),
        lambda file: scipy.io.savemat(file, {"A": A}, do_compression=True),
    ):
        buffer = io.BytesIO()
        write(buffer)
        yield buffer.getvalue()


@pytest.mark.parametrize("write", WRITERS)
@seeded
@given(edges=edge_lists)
def test_graphs_come_back(saved, route, write, edges):
    assume(write is not metis or any(u != v for u, v in edges))
    path, nodes = saved(write(10, edges)), None if write in EDGE_LISTS else range(1, 11)
    if write is graphml:
        edges, nodes = [(str(u), str(v)) for u, v in edges], map(str, nodes)
    assert_reads_as(path, edges, nodes)


@seeded
@given(edges=edge_lists)
def test_binary_matrices_come_back(saved, edges):
    A = np.zeros((10, 10))
    A[tuple(np.transpose(edges))] = np.arange(len(edges)) - 0.5
    for content in binary_files(A):
        assert np.array_equal(read_matrix(saved(content)).toarray(), A)


@settings(seeded, max_examples=50)
@given(
    edges=edge_lists,
    names=st.lists(
        st.text("aé字 ,;|\t\"'#%\\1", max_size=4), min_size=10, max_size=10, unique=True
    ),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_names_come_back_from_csv(saved, edges, names, separator, quoting):
    edges = [(f"x{names[u]}y", f"x{names[v]}y") for u, v in edges]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([("Source", "Target"), *edges])
    assert_reads_as(saved(text.getvalue()), edges)


def mutants(content, count):
    rng = random.Random(0)
    pieces = [b"", b"0", b"9" * 22, b"-", b".", b'"', b"\n", b"\r", b" ", b"\t", b",", b"#", b"\0"]
    for _ in range(count):
        mutant = bytearray(content)
        for _ in range(rng.choice([1, 1, 3])):
            at = rng.randrange(len(mutant))
            if rng.random() < 0.5:
                mutant[at] = rng.randrange(256)
            else:
                mutant[at : at + rng.randrange(3)] = rng.choice(pieces)
        yield bytes(mutant[: rng.randrange(len(mutant))] if rng.random() < 0.1 else mutant)


TEXTS = [write(6, SAMPLE).encode() for write in WRITERS]
CONTENTS = [*TEXTS, gzip.compress(TEXTS[0], mtime=0), *binary_files(np.tri(4))]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("content", CONTENTS, ids=range(len(CONTENTS)))
def test_mutants_give_a_graph_or_a_clean_error(saved, monkeypatch, content):
    monkeypatch.setattr("mubtrace_gpu._readers.storage.limits.memory_limit", lambda: 10**7)
    messages = []
    for mutant in mutants(content, 100):
        try:
            graph = read_graph(saved(mutant), weight=False)
        except ReadError as error:
            messages.append(str(error))
        else:
            A = graph.adjacency.toarray() if graph.nodes < 100 else np.zeros((1, 1))
            assert np.array_equal(A, A.T)
            assert not A.diagonal().any()
            assert (len(graph.labels), 2 * graph.edges) == (graph.nodes, graph.adjacency.nnz)
    assert messages
    assert all(len(message.splitlines()) == 1 for message in messages)


@pytest.mark.parametrize("row", ["{} {}", "{}\t{}\t1", "x,{},{}"])
@pytest.mark.filterwarnings("ignore:.*is read as an edge")
def test_fast_and_line_by_line_parsers_agree(saved, monkeypatch, route, row):
    def outcome(path):
        with contextlib.suppress(ReadError):
            graph = read_graph(path, weight=False)
            return graph.labels.tolist(), edge_set(graph)

    header = "kind,source,target\n" if "," in row else ""
    text = header + "".join(row.format(u**9, v**9) + "\n" for u, v in SAMPLE)
    for mutant in mutants(text.encode(), 50):
        path = saved(mutant)
        fast = outcome(path)
        with monkeypatch.context() as patch:
            patch.setattr(text_ends, "read_pairs", lambda *_: None)
            assert outcome(path) == fast, mutant


@pytest.mark.parametrize("write", [w for w in WRITERS if w.__name__ not in ("gephi", "pajek")])
def test_a_file_that_states_its_size_or_end_cannot_lose_rows(saved, write):
    lines = write(6, SAMPLE).splitlines(keepends=True)
    for kept in range(len(lines)):
        with pytest.raises(ReadError):
            read_graph(saved("".join(lines[:kept]), "x.graph" if write is metis else "x"))
