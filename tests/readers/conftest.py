import sys

import pytest

from mubtrace_gpu._backends.extension import find_extension


@pytest.fixture(params=["native", "numpy"])
def route(request):
    """Run a test with the compiled extension, and again as if it were not installed."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numpy":
            patch.setitem(sys.modules, "mubtrace_gpu._native", None)
        find_extension.cache_clear()
        extension, reason = find_extension()
        if request.param == "native" and extension is None:
            pytest.skip(reason)
        yield request.param
    find_extension.cache_clear()


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, whose default name says nothing about its format."""

    def save(content, name="data"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def short_batches(monkeypatch):
    """Make a few kilobytes of text, or a few hundred rows, go through many batches and slabs."""
    from mubtrace_gpu._readers import numbering
    from mubtrace_gpu._readers.formats import parquet
    from mubtrace_gpu._readers.memory import batches, frames, pairs
    from mubtrace_gpu._readers.storage import stream

    monkeypatch.setattr(stream, "HEAD_BYTES", 6000)
    monkeypatch.setattr(stream, "BLOCK_BYTES", 1500)
    monkeypatch.setattr(numbering, "_SLAB_ROWS", 500)
    for module in parquet, batches:
        monkeypatch.setattr(module, "HEAD_ROWS", 50)
    for module in numbering, parquet, batches, frames, pairs:
        monkeypatch.setattr(module, "BATCH_ROWS", 170)
    monkeypatch.setattr(stream.Stream, "whole", None)  # no file may be held
