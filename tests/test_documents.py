"""The examples in the README, the manual and the docstrings run, and links lead somewhere."""

import doctest
import gzip
import importlib.util
import linecache
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest
import scipy.io
from matrices import grid_laplacian, random_graph

import mubtrace_gpu as mt
from mubtrace_gpu._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """The files that examples name."""
    monkeypatch.chdir(tmp_path)
    edges = "".join(f"{u} {v}\n" for u, v in zip(*random_graph(80, 0.3).nonzero(), strict=True))
    Path("graph.txt.gz").write_bytes(gzip.compress(edges.encode()))
    scipy.io.mmwrite("matrix.mtx", grid_laplacian(12))
    shutil.copytree(ROOT / "examples", "examples")


def case(page):
    """A page that starts a cluster is a long test."""
    marks = [pytest.mark.long] * ("LocalCluster" in page.read_text("utf-8"))
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if blocks(page, "python|pycon")])
def test_python_examples(page, files):
    assert all(block.startswith(">>>") for block in blocks(page, "python|pycon"))
    text = "\n".join(blocks(page, "python|pycon"))
    test = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    assert doctest.DocTestRunner(optionflags=FLAGS).run(test).failed == 0


COMMANDS = [
    line
    for page in PAGES
    for block in blocks(page, "sh")
    for line in block.splitlines()
    if line.startswith("mubtrace ") and "cupy" not in line and "--scheduler" not in line
]


@pytest.mark.parametrize("line", COMMANDS)
def test_commands(line, files, capsys):
    assert main(shlex.split(line, comments=True)[1:]) == 0
    assert capsys.readouterr().out


def test_the_readme_shows_what_the_command_prints(files, capsys):
    (block,) = blocks(ROOT / "README.md", "console")
    for shown in block.split("$ mubtrace ")[1:]:
        line, _, expected = shown.partition("\n")
        arguments, quiet, _ = line.partition("2>/dev/null")
        assert main([*shlex.split(arguments), "--backend", "native"]) == 0
        out, err = capsys.readouterr()
        assert (out if quiet else err + out) == expected


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(mt.__path__, "mubtrace_gpu.")]
    missing = (".cuda.", *[".torch"] * (not importlib.util.find_spec("torch")))
    names = [name for name in names if not any(part in name for part in missing)]
    modules = [importlib.import_module(name) for name in names]
    linecache.clearcache()  # or doctest checks every cached file of other tests for each module
    results = [doctest.testmod(module, optionflags=FLAGS) for module in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > len(mt.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
