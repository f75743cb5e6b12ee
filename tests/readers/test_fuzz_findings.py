"""What fuzzing found in the parsers, and seeded samples of the same mutants."""

import io
import random
import sys
import time
import zipfile

import numpy as np
import pandas as pd
import pytest
from test_reader_properties import mutants
from test_weights import WRITERS

import mubtrace_gpu as mt
from mubtrace_gpu._backends.extension import find_extension
from mubtrace_gpu._readers.errors import ReadError
from mubtrace_gpu._readers.formats import exports
from mubtrace_gpu._readers.tables import integers, table, text_ends

BLANKS = [blank for blank in map(chr, range(0x3001)) if blank.isspace() and blank not in "\r\n"]


@pytest.fixture
def native():
    extension, reason = find_extension()
    return extension or pytest.skip(reason)


def outcome(path, **options):
    try:
        graph = mt.read_graph(path, weight=True, **options)
    except ReadError:
        return None
    return graph.labels.tolist(), graph.weights.toarray().tolist()


def test_every_blank_of_python_is_known():
    letters = (chr(code) for code in range(sys.maxunicode + 1) if not 0xD800 <= code < 0xE000)
    others = "".join(letter for letter in letters if not letter.isspace())
    assert not integers.splits_otherwise(f"{others} \t\r\n".encode(), 0, None)
    for blank in set(BLANKS) - set(" \t"):
        assert integers.splits_otherwise(f"a{blank}b".encode(), 0, None)


@pytest.mark.parametrize("blank", ["\xa0", "\u2003", "\x1c", "\f"])
def test_a_blank_in_another_cell_moves_the_columns_on_every_route(saved, route, blank):
    graph = mt.read_graph(
        saved(f"a b '1' 9\nb{blank}c 2 9\n"), format="edgelist-noheader", weight=2
    )
    assert graph.weights[1, 2] == 2
    path = saved(f"5 1 2 9\n5{blank}2 3 9\n")
    graph = mt.read_graph(path, format="edgelist-noheader", columns=(1, 2), weight=False)
    assert graph.labels.tolist() == [1, 2, 3]


def test_a_blank_does_not_hide_a_quote(saved, route):
    graph = mt.read_graph(saved('kind,source,target\nk,a,b\n\xa0"k,l",b,c\n'), format="edgelist")
    assert graph.labels.tolist() == ["a", "b", "c"]


@pytest.mark.usefixtures("native")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("separator", [" ", "\t", ",", "; "])
@pytest.mark.parametrize("ids", [["1", "22", "123456789"], ["a", "é字", '"a long name"', "'b'"]])
def test_compiled_and_row_by_row_tables_agree(saved, monkeypatch, separator, ids):
    rng, pieces = random.Random(0), [*"\"'#%,\\\r\n", '""', *BLANKS]
    monkeypatch.setattr(integers, "_CHUNK_BYTES", 7)
    for _ in range(30):
        rows = [["k", *rng.choices(ids, k=2), rng.choice(["2", "0.5"])] for _ in range(4)]
        text = "\n".join(map(separator.join, rows))
        at, header = (
            rng.randrange(len(text)),
            separator.join(["kind", "source", "target", "weight"]),
        )
        path = saved(f"{header}\n{text[:at]}{rng.choice(pieces)}{text[at:]}")
        compiled = outcome(path)
        with monkeypatch.context() as patch:
            patch.setattr(text_ends, "read_pairs", lambda *_: None)
            patch.setattr(table, "find_extension", lambda: (None, ""))
            assert outcome(path) == compiled, path.read_bytes()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [name for name in WRITERS if name not in ("a.mtx", "a.xlsx")])
def test_weighted_mutants_give_a_result_or_one_line(saved, tmp_path, monkeypatch, name):
    monkeypatch.setattr("mubtrace_gpu._readers.storage.limits.memory_limit", lambda: 10**7)
    WRITERS[name](tmp_path / name)
    messages = []
    for mutant in mutants((tmp_path / name).read_bytes(), 8):
        for read in (mt.read_matrix, lambda path: mt.read_graph(path, weight=True)):
            try:
                read(saved(mutant, name))
            except ReadError as error:
                messages.append(str(error))
    assert all(len(message.splitlines()) == 1 for message in messages)


def graphml(edges, key=""):
    nodes = "".join(f'<node id="{u}"/>' for u in "abc")
    key = f'<key id="w" for="edge" attr.name="weight"><default>2</default>{key}</key>'
    return f"<graphml>{key}<graph>{nodes}{edges}</graph></graphml>"


@pytest.mark.parametrize(
    ("inside", "key"),
    [
        ('<data key="w">5</data>', '<edge source="a" target="c"/>'),
        ('<data key="w">5</data><data key="drawing"><edge/></data>', ""),
        ('<graph><edge source="b" target="c"/></graph><data key="w">5</data>', ""),
    ],
)
def test_a_graphml_weight_belongs_to_the_edge_around_it(saved, inside, key):
    path = saved(graphml(f'<edge source="a" target="b">{inside}</edge>', key))
    assert mt.read_graph(path, weight=True).weights[0, 1] == 5


def test_a_graphml_default_belongs_to_the_key_around_it(saved):
    edges = '<data key="x"><default>7</default></data><edge source="a" target="b"/>'
    assert mt.read_graph(saved(graphml(edges)), weight=True).weights[0, 1] == 2


def test_parquet_with_damaged_text(saved):
    frame = pd.DataFrame(np.eye(2), ["gene 1", "gene 2"], ["gene 1", "gene 2"])
    content = frame.to_parquet(compression=None)
    with pytest.raises(ValueError, match="Parquet file is damaged"):
        mt.read_matrix(saved(content.replace(b"\0gene 2", b"\0g\xffne 2", 1)))


def test_a_damaged_row_number_in_a_sheet(saved, monkeypatch):
    monkeypatch.setattr(exports, "_SHEET_ROWS", 1000)
    pd.DataFrame({"source": [1, 2], "target": [2, 3]}).to_excel(book := io.BytesIO())
    with zipfile.ZipFile(book) as old, zipfile.ZipFile(damaged := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<row r="3"', b'<row r="99999999999"'))
    with pytest.raises(ValueError, match="over 1,000 rows"):
        mt.read_graph(saved(damaged.getvalue()))


@pytest.mark.parametrize(
    "row", ["a" + " " * 10**5 + "b", "{" * 10**5 + " b"], ids=["gap", "braces"]
)
def test_a_long_row_among_lists_takes_linear_time(saved, row):
    start = time.process_time()
    with pytest.raises(ValueError, match="expected a neighbour"):
        mt.read_graph(saved(f"1 1\n{row}\n"), format="multiline-adjlist")
    assert time.process_time() - start < 2
