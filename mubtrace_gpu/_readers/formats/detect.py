"""Name a file's format from its content. The file's name only breaks ties."""

from __future__ import annotations

import itertools
import re

from ..errors import ReadError, at_line, override, shown
from ..storage.text import head_lines, line_ends
from ..tables.table_sample import SAMPLE_ROWS
from . import metis, petsc
from .harwell_boeing import TYPE_LINE
from .lists import list_format
from .matrix_market import BANNER
from .numpy_files import NPY_MAGIC

_HEAD_BYTES = 4096
_UNPACK = "unpack it first"
_EXPORT = "export it as an edge list, GraphML or Matrix Market"
_AGAIN = "not the data; download the raw file again"
_FOREIGN_BYTES = {
    rb"\x28\xb5\x2f\xfd": f"Zstandard data; {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|\x1f\x9d": f"a 7z, RAR, LZ4 or .Z file; {_UNPACK}",
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": f"a pickle, which is never loaded; {_EXPORT}",
    rb"ARROW1\0|\x89HDF|SQLite format 3\0": f"a binary table or database; {_EXPORT}",
    rb"%PDF-\d": f"a PDF document, {_AGAIN}",
}
# These are never data, whatever format is named.
_NOT_DATA = {
    rb"(?is)\s*(<\?xml[^>]*>\s*)?(<!--((?!-->).)*-->\s*)*<(!doctype\s+html|html|head|body|title|h1"
    rb"|script|meta|div|br)[\s/>]": f"an HTML page, {_AGAIN}",
    rb"version https://(git-lfs|hawser)": "a Git LFS pointer, not the data; run `git lfs pull`",
    rb"(\.\./)*(/|\.git/)annex/objects/": "a git-annex pointer, not the data; run `git annex get`",
    rb"(?i)\s*(error:? *)?([45]\d\d:? *)?((page |file |entry )?not found|forbidden|access denied"
    rb"|unauthorized|bad (request|gateway)|too many requests|internal server error"
    rb"|service unavailable)\b[^\n]*\s*\Z": f"a server's error message, {_AGAIN}",
}
_FOREIGN_TEXT = {
    r"(?i)\s*(strict\s+)?(di)?graph\b[^{,;]*\{|\s*(strict\s+)?digraph(\s+\S+)?\s*$": "Graphviz DOT",
    r"(?i)\s*dl(\s*$|[\s,]+n\s*=)": "UCINET DL",
    r"(?i)nodedef>|\*node data|LEDA\.GRAPH|\(tlp |(Weighted)?AdjacencyGraph$": "another format",
    r"# Created by Octave": "Octave's text format",
}
_JSON = re.compile(rb'\s*(\{\s*("|\}|\Z)|\[\s*([\[{"]|\Z))')
_GAP = rb"\s*(?:#[^\r\n]*[\r\n]\s*)*"  # a repeated single blank would take memory for each
_GML = re.compile(
    rb'(?i)%s(?:[a-z]\w*[ \t]+(?:"[^"]*"|[\d.]+)(?=[\s#])%s){0,20}graph\s*\[' % (_GAP, _GAP)
)


def binary_format(data: bytes) -> str | None:
    """Return the format of a binary file, or None for what should be text."""
    if data.startswith(NPY_MAGIC):
        return "npy"
    if data.startswith(b"PK\3\4"):
        return "xlsx" if b"xl/workbook.xml" in data else "npz"  # others are unpacked by now
    if data.startswith(b"PAR1\x15"):
        return "parquet"
    if re.match(rb"MATLAB \d\.\d MAT-file", data) or data[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "mat"
    _refuse(data, _FOREIGN_BYTES)
    return None


def check_text(data: bytes) -> None:
    """Refuse what was saved in the data's place."""
    if not re.search(rb"\S", data):
        raise ReadError("the file is empty")
    _refuse(data, _NOT_DATA)
    head = data[:_HEAD_BYTES]
    if 20 * len(re.findall(rb"[\0-\x08\x0e-\x1a]", head)) > max(len(head), 40):
        raise ReadError("this is binary data in no supported format, or a damaged file")


def _refuse(data: bytes, causes: dict[bytes, str]) -> None:
    for pattern, cause in causes.items():
        if re.match(pattern, data[:_HEAD_BYTES]):
            raise ReadError(f"this is {cause}")


def text_format(data: bytes, name: str, whole: bool = True) -> str:
    """Return the format of a text. If it is not the `whole` file, "metis" says that it may be."""
    suffix = name.lower().rpartition(".")[2] if "." in name else ""
    if re.match(rb"\s*<(\?xml|!--|!DOCTYPE|(\w+:)?(graphml|gexf)\b)", data):
        return "gexf" if re.search(rb"<(\w+:)?gexf\b", data[:_HEAD_BYTES]) else "graphml"
    if petsc.MARK.match(data):
        return "petsc"
    if _JSON.match(data):
        return "json"
    if _GML.match(data):
        return "gml"
    top = [text[:_HEAD_BYTES] for _, text, _ in itertools.islice(head_lines(data), 4)]
    if len(top) == 4 and TYPE_LINE.match(top[2]) and top[3].lstrip().startswith("("):
        return "hb"
    rows: list[str] = []
    for number, line, _ in head_lines(data):
        text = line[:_HEAD_BYTES]
        if not rows:
            if BANNER.match(text):
                return "mtx"
            for pattern, kind in _FOREIGN_TEXT.items():
                if re.match(pattern, text):
                    raise at_line(number, f"{shown(text)} begins {kind}; {_EXPORT}")
        if re.match(r"\s*([^\s#%c/]|c\S|/(?!\*))", text):
            rows.append(text)
            if len(rows) == SAMPLE_ROWS:
                break
    if any(re.match(r"(?i)\s*\*\s*(vertices|network)(\s|$)", row) for row in rows[:5]):
        return "pajek"
    if not rows and re.match(rb"c\s", data):
        return "dimacs"
    if rows and re.match(r"\s*p\s+(aux\s|[a-z]+\s+\d+\s+\d+\s*$)", rows[0]):
        return "dimacs"
    arcs = sum(bool(re.match(r"[ae]\s+\d+\s+\d", row)) for row in rows)
    if arcs > max(1, 0.9 * (len(rows) - 1)) or any(
        re.match(r"p (edge|sp|col) ", r) for r in rows[:1]
    ):
        return "dimacs"
    if lists := list_format(data, suffix):
        return lists
    if _is_metis(data, suffix, whole):
        return "metis"
    # These formats have a mark that is missing here. Their readers say which.
    if suffix in ("mtx", "gml", "graphml", "gexf", "mat", "npy", "npz", "parquet"):
        return suffix
    if suffix in ("tgf", "lgl", "dot", "gv", "g6", "s6"):
        raise ReadError(f".{suffix} files are not read; {_EXPORT}")
    return "table"


def _is_metis(data: bytes, suffix: str, whole: bool) -> bool:
    """Return whether the file is METIS, which has no mark but lists that mirror each other."""
    try:
        header, below = metis.read_header(data)
    except ReadError:
        return suffix == "metis"
    rows = [words for _, words in itertools.islice(below, SAMPLE_ROWS)]
    widths = {len(words) for words in rows if words}
    # With fmt 100, the tenth DIMACS challenge leaves out the node sizes.
    skips = {header.skip, 0} if (header.skip, header.step) == (1, 1) else {header.skip}
    agreeing = max(_agreeing_arcs([row[i :: header.step] for row in rows], header) for i in skips)
    if suffix in ("graph", "metis", "chaco"):
        # Edge lists go by .graph too. Their first row is as wide as the rest.
        too_long = sum(map(bool, rows)) > header.nodes
        return len(widths) != 1 or not (too_long or (widths == {header.width} and agreeing < 0))
    beyond_chance = agreeing >= (8 if len(widths) == 1 else 2)
    if agreeing < 0 or not header.edges or not (beyond_chance or _has_rows(data, header)):
        return False
    if not whole:  # with two neighbours each, there are as many nodes as edges
        pairs = widths == {2} and len(data.split()) == 2 * line_ends(data)
        return beyond_chance or not pairs or header.nodes == header.edges
    try:
        metis.read_metis(data)
    except ReadError:
        return beyond_chance  # so that the reader reports the damage
    if widths == {2} and all(rows) and header.nodes == header.edges:
        raise at_line(
            header.line,
            f"the file is valid both as METIS and as an edge list; pass {override('metis')} or "
            + override("edgelist-noheader"),
        )
    return True


def _agreeing_arcs(lists: list[list[str]], header: metis.Header) -> int:
    """Return the number of arcs among the first nodes, or -1 unless each has its reverse."""
    if not all(word.isdecimal() and len(word) < 20 for row in lists for word in row):
        return -1
    arcs = {(u, int(word)) for u, row in enumerate(lists, 1) for word in row}
    inside = {(u, v) for u, v in arcs if v <= len(lists) and u != v}
    valid = all(1 <= v <= header.nodes for _, v in arcs) and all((v, u) in arcs for u, v in inside)
    return len(inside) if valid else -1


def _has_rows(data: bytes, header: metis.Header) -> bool:
    """Return whether the file has few enough lines to be METIS, which spares parsing it."""
    return max(data.count(b"\n"), data.count(b"\r")) <= 2 * header.nodes + SAMPLE_ROWS
