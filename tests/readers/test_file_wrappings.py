import bz2
import gzip
import io
import lzma
import pickle
import sys
import tarfile
import zipfile

import pytest
from written_graphs import WRITERS, assert_reads_as, edge_set

from mubtrace_gpu._readers import FORMATS, files, read_graph
from mubtrace_gpu._readers.storage import limits

EDGES = [(1, 2), (2, 3), (3, 1), (3, 4)]
TEXT = b"1 2\n2 3\n3 1\n3 4\n"
MTX = b"%%MatrixMarket matrix coordinate pattern general\n4 4 4\n" + TEXT


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def tarred(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


PACKINGS = [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"x": data})]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.filterwarnings("ignore:.*the graph is directed")
def test_any_format_in_any_wrapping(saved, monkeypatch, write):
    text = write(4, EDGES)
    expected = edge_set(read_graph(saved(text)))
    assert len(expected) == 4
    encodings = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    for content in [
        *(pack(text.encode()) for pack in PACKINGS),
        *(text.encode(encoding) for encoding in encodings),
        *(text.replace("\n", end).encode() for end in ("\r", "\r\n")),
        gzip.compress(text.replace("\n", "\r").encode("utf-16")),
    ]:
        assert edge_set(read_graph(saved(content))) == expected
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        assert edge_set(read_graph("-")) == expected


@pytest.mark.parametrize("pack", PACKINGS[:3])
def test_several_streams_in_small_blocks(saved, monkeypatch, pack):
    monkeypatch.setattr("mubtrace_gpu._readers.storage.stream.BLOCK_BYTES", 7)
    assert_reads_as(saved(pack(TEXT[:9]) + bytes(8) + pack(TEXT[9:]) + bytes(4)), EDGES)


def test_windows_1252_alone_or_mixed_with_utf8(saved):
    first, second = "Zoë,Œil\n", "Zoë,€\n"
    for content in ((first + second).encode("cp1252"), first.encode() + second.encode("cp1252")):
        assert_reads_as(saved(content), [("Zoë", "Œil"), ("Zoë", "€")])


@pytest.mark.parametrize("pack", [zipped, lambda members: bz2.compress(tarred(members))])
@pytest.mark.parametrize(
    "members",
    [
        {"a/a_b.mtx": b"x", "a/a.mtx": MTX, "a/a_nodename.txt": b"x"},
        {"k/README.k": b"x", "k/meta.k": b"x", "k/ent.k.name": b"x", "k/out.k_k": TEXT},
        {"readme.html": b"x", "n.edges": TEXT, "n.node_labels": b"x"},
        {"nodes.csv": b"x", "edges.csv": TEXT, "gprops.csv": b"x"},
        {"__MACOSX/._g.txt": b"x", ".DS_Store": b"x", "../g.txt.gz": gzip.compress(TEXT)},
    ],
)
def test_the_data_file_of_an_archive(saved, tmp_path, pack, members):
    assert_reads_as(saved(pack(members)), EDGES)
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *[(pack(TEXT)[:-5], "cut off") for pack in PACKINGS],
        (gzip.compress(TEXT)[:-8] + bytes(8), "damaged"),
        *[(pack(TEXT) + b"?" + pack(TEXT)[1:], "damaged") for pack in PACKINGS[:3]],
        (tarred({"g": TEXT})[:520], "cut off"),
        (zipped({"a.txt": TEXT, "b.txt": TEXT}), "2 data files"),
        (zipped({"README": TEXT}), "no data file"),
        (
            zipped({"[Content_Types].xml": b"", "xl/sheet.xml": b""}),
            "save the table as .xlsx or CSV",
        ),
        (gzip.compress(gzip.compress(PACKINGS[1](PACKINGS[0](PACKINGS[3](TEXT))))), "layers"),
        (TEXT.decode().encode("utf-16")[:-1], "not valid utf-16"),
        ("a,b\nb,Москва\n".encode("cp1251"), "line 2: the encoding"),
        (b"", "empty"),
        (b"\n<!DOCTYPE html>\n<html lang=en>\n<title>404 Not Found</title>", "HTML"),
        (b"<!-- x -->\n<HTML><body>Sign in</body>", "HTML"),
        (b"404: Not Found", "server's error"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12\n", "Git LFS"),
        (b'{"nodes": [1, 2], "links": []}', "JSON"),
        (b"digraph G {\n a -> b\n}", "DOT"),
        (pickle.dumps(EDGES), "pickle"),
        (bytes(range(256)), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(saved, content, message):
    with pytest.raises(ValueError, match=f"graph.txt.gz: .*{message}"):
        read_graph(saved(content, "graph.txt.gz"))


def test_a_stream_that_would_fill_the_memory(saved, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 30_000)
    with pytest.raises(ValueError, match="a third of the memory"):
        read_graph(saved(gzip.compress(TEXT * 1000)))


def test_bad_arguments(tmp_path, saved):
    for kind in (FileNotFoundError, ValueError):
        with pytest.raises(kind, match="absent: no such file"):
            read_graph(tmp_path / "absent")
    with pytest.raises(ValueError, match="holds no data files"):
        read_graph(tmp_path)
    with pytest.raises(TypeError, match="got int"):
        read_graph(0)
    with pytest.raises(ValueError, match="format must be one of"):
        read_graph(saved(TEXT), format="xls")


def test_a_named_format_is_the_one_used(saved):
    assert set(FORMATS) - {"xlsx"} == set(files._FORMATS) - {"table"}
    for format in set(FORMATS[3:]) - {"adjlist"}:
        with pytest.raises(ValueError, match="data: "):
            read_graph(saved(TEXT), format=format)
