"""dask.array operators."""

import os
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from rigs import assert_forgotten, assert_same, definite, random_sparse
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt

da = pytest.importorskip("dask.array")
CHUNKS = (50, 70, 30), (90, 1, 59)
A = random_sparse(150, 0.1).toarray()


def chunked(matrix, layout=np.asarray):
    array = da.from_array(matrix, chunks=CHUNKS)
    return array.map_blocks(layout, meta=layout(matrix[:1, :1]))


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("matrix", [A, A + 1j * A.T, A > 0.5], ids=["real", "complex", "bool"])
def test_it_gives_what_the_whole_matrix_gives(backend, layout, matrix):
    array, keywords = chunked(matrix, layout), {"power": 2, "samples": 8, "seed": 0}
    found = mt.trace(array, method="xtrace", backend=backend, **keywords)
    assert_same(found, mt.trace(matrix, method="xtrace", **keywords))
    np.testing.assert_array_equal(mt.diagonal(array, backend=backend).value, matrix.diagonal())


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_on_a_cluster_it_keeps_only_what_the_caller_persisted(client, layout):
    keywords = {"power": 3, "method": "plain", "samples": 20, "seed": 0}
    expected = mt.trace(A, **keywords)
    assert_same(mt.trace(chunked(A, layout), client=client, **keywords), expected)
    assert_forgotten(client)
    held = client.persist(chunked(A, layout))
    for _ in range(2):
        assert_same(mt.trace(held, client=client, **keywords), expected)
    assert all(future.status == "finished" for future in client.futures_of(held))


def test_spectral_sums_take_it(client):
    B = definite(150).toarray()
    found = mt.logdet(chunked(B), client=client, seed=0)
    assert found.value == pytest.approx(np.linalg.slogdet(B)[1])
    assert_forgotten(client)
    keywords = {"method": "plain", "samples": 6, "seed": 0}
    expected = mt.logdet(aslinearoperator(B), **keywords).value
    assert mt.logdet(chunked(B), **keywords).value == pytest.approx(expected, rel=1e-10)


def generated(n, side, made=lambda: None):
    """The matrix of ones, whose chunks exist only while they are used."""

    def chunk():
        made()
        return np.ones((side, side))

    return da.map_blocks(chunk, chunks=((side,) * (n // side),) * 2, meta=np.empty((0, 0)))


def peak_of(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_it_is_never_gathered(client, tmp_path):
    import dask

    def made():
        with (tmp_path / "log").open("a") as log:
            print(os.getpid(), file=log)

    n, keywords = 4000, {"method": "xtrace", "samples": 5, "seed": 0}
    with dask.config.set(num_workers=2):
        e, peak = peak_of(lambda: mt.trace(generated(n, 800), **keywords))
    assert e.value == pytest.approx(n)
    assert peak < 8 * n * n / 3

    e, peak = peak_of(lambda: mt.trace(generated(n, 800, made), client=client, **keywords))
    assert e.value == pytest.approx(n)
    assert peak < 8 * n * n / 8
    makers = (tmp_path / "log").read_text().split()
    assert len(makers) == 25
    assert str(os.getpid()) not in makers


def corrupted(chunk):
    chunk = scipy.sparse.csr_array(chunk)
    chunk.indices[:1] = 10**6
    return chunk


def test_bad_arrays_are_refused():
    array, with_nan = chunked(A), A.copy()
    with_nan[0, -1] = np.nan
    for bad, error, message in [
        (array[:5], ValueError, "must be square"),
        (array[array[:, 0] >= 0], ValueError, "chunk sizes are unknown"),
        (chunked(with_nan), ValueError, "NaN or infinity"),
        (chunked(with_nan, scipy.sparse.csr_array), ValueError, "NaN or infinity"),
        (array.map_blocks(np.transpose, meta=A), ValueError, "a chunk has shape"),
        (array.map_blocks(lambda x: 1j * x, meta=A), ValueError, "declare a complex dtype"),
        (array.map_blocks(corrupted, meta=A), ValueError, "structure is corrupt"),
        (array.map_blocks(np.ndarray.tolist, meta=A), TypeError, "chunks must be"),
    ]:
        with pytest.raises(error, match=message):
            mt.trace(bad)
    with pytest.raises(TypeError, match="got a dask array"):
        mt.triangles(array)
