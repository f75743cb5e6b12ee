import json
import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from matrices import covers, grid_laplacian, random_graph, random_matrix
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._backends import get_backend
from mubtrace_gpu._probes import NAMES, make_probes


def true_trace(A, power):
    A = A.toarray() if sp.issparse(A) else A
    return np.linalg.matrix_power(A.astype(np.result_type(A, float)), power).trace()


def naive_samples(A, power, family, samples, seed):
    probes = make_probes(family, len(A), seed)
    X = get_backend("numpy").probes(probes.stream, 0, samples, np.dtype(float))
    X = X.view(complex) if probes.stream.width == 2 else X
    values = [probes.weight * x.conj() @ np.linalg.matrix_power(A, power) @ x for x in X.T]
    return np.array(values) if np.iscomplexobj(A) else np.real(values)


def pylops_operator(A):
    return pytest.importorskip("pylops").MatrixMult(A, dtype=A.dtype)


WRAPPERS = {
    "dense": np.asarray,
    "fortran": np.asfortranarray,
    "list": np.ndarray.tolist,
    "csr_matrix": sp.csr_matrix,
    **{f: getattr(sp, f"{f}_array") for f in ("csr", "csc", "coo", "bsr", "lil", "dok", "dia")},
    "linear operator": aslinearoperator,
    "matvec only": lambda A: LinearOperator(A.shape, lambda x: (A * x).sum(axis=1), dtype=A.dtype),
    "pylops": pylops_operator,
}


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("kind", WRAPPERS)
def test_every_kind_of_operator_gives_the_textbook_mean(kind, hermitian, complex_, backend):
    A = random_matrix(21, hermitian=hermitian, complex_=complex_)
    e = mt.trace(WRAPPERS[kind](A), power=3, method="plain", samples=19, seed=3, backend=backend)
    samples = naive_samples(A, 3, "mub", 19, seed=3)
    assert e.value == pytest.approx(samples.mean(), rel=1e-12)
    assert e.stderr == pytest.approx(samples.std(ddof=1) / np.sqrt(19), rel=1e-10)
    assert type(e.value) is (complex if complex_ and not hermitian else float)
    assert (e.samples, e.random_bits, e.method, e.backend) == (19, 190, "plain", backend)


@pytest.mark.filterwarnings("ignore::mubtrace_gpu.ConvergenceWarning")
@given(
    n=st.integers(1, 40),
    power=st.integers(1, 5),
    family=st.sampled_from(NAMES),
    samples=st.integers(1, 40),
    kind=st.sampled_from(["real", "complex", "pattern", "graph"]),
    hermitian=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_sparse_matrices_give_the_textbook_mean(
    n, power, family, samples, kind, hermitian, seed, backend
):
    A = random_matrix(n, hermitian=hermitian, complex_=kind == "complex", seed=seed)
    A = {"pattern": 1.0 * (A.real > 0.1), "graph": random_graph(n, 0.3, seed).toarray()}.get(
        kind, A
    )
    e = mt.trace(
        sp.csr_array(A),
        power=power,
        method="plain",
        samples=samples,
        probe=family,
        seed=seed,
        backend=backend,
    )
    expected = naive_samples(A, power, family, samples, seed).mean()
    assert e.value == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("power", range(1, 7))
@pytest.mark.parametrize("hermitian", [False, True])
def test_a_hermitian_power_takes_half_the_products(power, hermitian, backend):
    A = random_matrix(30, hermitian=hermitian, complex_=False)
    options = {"power": power, "method": "plain", "samples": 10, "seed": 0, "backend": backend}
    expected = 2 * 10 * (math.ceil(power / 2) if hermitian else power)
    assert (
        mt.trace(A, **options).matvecs == mt.trace(sp.csr_array(A), **options).matvecs == expected
    )
    seen = []
    counting = LinearOperator(A.shape, lambda x: seen.append(x.dtype) or A @ x, dtype=float)
    assert mt.trace(counting, **options).matvecs == len(seen) == expected + 4  # to examine it
    assert set(seen) == {np.dtype(float)}


def test_one_asymmetric_entry_is_noticed(backend):
    A = random_graph(60, 0.2).toarray()
    A[3, 7] += 1e-3
    e = mt.trace(sp.csr_array(A), power=2, method="plain", samples=16, seed=0, backend=backend)
    assert e.value == pytest.approx(naive_samples(A, 2, "mub", 16, 0).mean(), rel=1e-12)


@pytest.mark.parametrize("family", ["mub", "mub-complete", "rademacher", "gaussian"])
@pytest.mark.parametrize("hermitian", [False, True])
def test_the_bare_quadratic_form(family, hermitian):
    A = random_matrix(100, hermitian=hermitian, complex_=True)
    form = mt.QuadraticForm(lambda X: np.einsum("ij,ij->j", X.conj(), A @ X), 100)
    e = mt.trace(form, samples=20, probe=family, seed=1)
    assert e.value == pytest.approx(naive_samples(A, 1, family, 20, 1).mean())
    assert type(e.value) is (float if hermitian else complex)
    exact = mt.trace(form, rtol=1e-9, probe=family, seed=1)
    assert (exact.value, exact.method) == (pytest.approx(A.trace(), rel=1e-13), "exact")


@pytest.mark.parametrize("kind", ["dense", "csr", "linear operator"])
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("power", [1, 2, 3, 4, 5])
def test_auto_finishes_exactly_when_that_is_less_work(kind, complex_, power, backend):
    A = random_matrix(90, hermitian=False, complex_=complex_)
    e = mt.trace(WRAPPERS[kind](A), power=power, rtol=1e-6, seed=0, backend=backend)
    assert e.value == pytest.approx(true_trace(A, power), rel=1e-12)
    assert (e.method, e.stderr, e.converged) == ("exact", 0, True)
    # Terms cancel in a sparse cube and a complex fifth power, so their bounds on rounding show.
    width = 1e-11 if (kind, power) == ("csr", 3) else 1e-10 * (complex_ and power == 5)
    assert e.interval == pytest.approx((e.value, e.value), rel=width, abs=0)


@pytest.mark.parametrize("power", [2, 3, 4])
def test_a_low_power_of_a_very_sparse_matrix_needs_no_sweep(power, backend, monkeypatch):
    monkeypatch.setattr("mubtrace_gpu._operators.stored._PANEL_ENTRIES", 1000)
    A = sp.random_array((700, 700), density=0.004, random_state=0) + sp.eye_array(700)
    e = mt.trace(A, power=power, rtol=1e-9, seed=0, backend=backend)
    assert (e.value, e.method) == (pytest.approx(true_trace(A, power), rel=1e-12), "exact")
    assert e.matvecs < 700


def test_auto_samples_when_that_is_less_work(backend):
    e = mt.trace(aslinearoperator(grid_laplacian(30)), seed=0, backend=backend)
    assert e.method != "exact"
    assert e.matvecs < 200
    assert abs(e.value - 3600) < 36


@pytest.mark.parametrize("sign", [1, -1])
def test_the_tolerance_is_met_for_either_sign(sign, backend):
    A = sign * random_matrix(50, hermitian=True, complex_=False)
    e = mt.trace(A, method="plain", rtol=0.02, seed=0, backend=backend)
    assert e.converged
    assert e.interval[1] - e.value <= 0.02 * abs(e.value)
    assert abs(e.value - A.trace()) < 4 * e.stderr


def test_a_zero_trace_needs_an_atol(backend):
    A = random_graph(40, 0.2)
    with pytest.warns(mt.ConvergenceWarning, match="max_samples=100.*atol") as caught:
        e = mt.trace(A, method="plain", max_samples=100, seed=0, backend=backend)
    assert (e.converged, e.samples, caught[0].filename) == (False, 100, __file__)
    e = mt.trace(A, method="plain", atol=3, seed=0, backend=backend)
    assert e.converged
    assert e.interval[1] - e.value <= 3
    assert mt.trace(0 * A, method="plain", backend=backend).value == 0


def test_a_tolerance_below_rounding_ends_at_once():
    with pytest.warns(mt.ConvergenceWarning, match="rounding"):
        assert mt.trace(np.eye(9), method="plain", rtol=0).samples == 32


@pytest.mark.parametrize("scale", [1e-300, 1e-150, 1e150, 1e300])
def test_extreme_scales(scale, backend):
    A = random_matrix(30, hermitian=True, complex_=False)
    one, e = (
        mt.trace(c * A, method="plain", rtol=0.03, seed=0, backend=backend) for c in (1, scale)
    )
    assert e.samples == one.samples
    np.testing.assert_allclose(np.array(e.interval) / scale, one.interval, rtol=1e-12)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.int64, np.float16, np.longdouble])
@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, aslinearoperator])
def test_narrow_and_wide_types_do_not_overflow(dtype, wrap, backend):
    if dtype is np.float16 and wrap is sp.csr_array:
        dtype = np.float32  # SciPy has no sparse half
    A = np.full((50, 50), 100).astype(dtype)
    expected = (50 * float(A[0, 0])) ** 3
    assert mt.trace(wrap(A), power=3, backend=backend).value == pytest.approx(expected, rel=1e-6)


def test_single_precision_on_request(backend):
    A = sp.csr_array(random_matrix(50, hermitian=True, complex_=False))
    options = {"power": 3, "method": "plain", "samples": 20, "seed": 0, "backend": backend}
    single, double = mt.trace(A, dtype="float32", **options), mt.trace(A, **options)
    assert 0 < abs(single.value / double.value - 1) < 1e-5


def test_untidy_read_only_and_strided_input_is_left_as_it_is(backend):
    data = np.array([100, 7, 100, 0, 5, 3, 1], np.int8).repeat(2)[::2]
    indices = np.array([2, 0, 2, 1, 0, 2, 0]).repeat(2)[::2]
    A = sp.csr_array((3, 3), dtype=np.int8)
    A.data, A.indices, A.indptr = data, indices, np.array([0, 3, 5, 7], np.int32)
    dense = np.array([[7.0, 0, 200], [5, 0, 0], [1, 0, 3]])
    strided = np.repeat(dense, 2, axis=1)[:, ::2]
    before = data.copy(), indices.copy()
    for array in (A.data, A.indices, A.indptr, strided):
        array.flags.writeable = False
    coo = sp.coo_array((data, ([0, 0, 0, 1, 1, 2, 2], indices)), shape=(3, 3))
    for given_matrix in (A, coo, strided):
        assert mt.trace(given_matrix, power=5, backend=backend).value == true_trace(dense, 5)
    np.testing.assert_array_equal((A.data, A.indices), before)


def test_an_operator_may_reuse_its_input_and_its_output():
    buffer = np.empty(40)

    def double_in_place(x):
        x *= 2
        buffer[:] = x
        return buffer

    A = LinearOperator((40, 40), double_in_place, dtype=float)
    assert mt.trace(A, power=3, method="plain", samples=20).value == 320


@pytest.mark.parametrize("method", ["auto", "plain"])
@pytest.mark.parametrize("family", NAMES)
def test_one_by_one(method, family, backend):
    e = mt.trace([[-3]], power=3, method=method, probe=family, rtol=0.2, seed=0, backend=backend)
    assert e.value == pytest.approx(-27, abs=4 * e.stderr + 1e-12)


def test_the_batch_size_changes_nothing(backend, monkeypatch):
    A = random_matrix(30, hermitian=False, complex_=True)
    options = {"power": 2, "method": "plain", "rtol": 0.06, "seed": 0, "backend": backend}
    usual = mt.trace(A, **options)
    monkeypatch.setattr(type(get_backend(backend)), "batch_columns", lambda *_: 14)
    odd = mt.trace(A, **options)
    assert (odd.samples, odd.matvecs) == (usual.samples, usual.matvecs)
    np.testing.assert_allclose(odd.interval, usual.interval, rtol=1e-12)


def test_a_batch_is_halved_when_memory_runs_out():
    A = random_matrix(30, hermitian=True, complex_=False)

    def matmat(X):
        if X.shape[1] > 12:
            raise MemoryError
        return A @ X

    tight = LinearOperator(A.shape, A.dot, matmat=matmat, dtype=float)
    options = {"power": 3, "method": "plain", "samples": 50, "seed": 0}
    e, usual = mt.trace(tight, **options), mt.trace(aslinearoperator(A), **options)
    assert (e.value, e.matvecs) == (pytest.approx(usual.value, rel=1e-13), usual.matvecs)


PEAKS = """
import sys, tracemalloc, numpy as np, mubtrace_gpu as mt
for samples in (2_000, 2_000, 60_000):
    tracemalloc.start()
    mt.trace(np.ones((64, 64)), method="plain", samples=samples, seed=0, backend=sys.argv[1])
    print(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
"""


@pytest.mark.large
def test_memory_does_not_grow_with_samples(backend):
    """In a process of its own, since tracemalloc also counts what other tests left running."""
    _, few, many = map(int, subprocess.check_output([sys.executable, "-c", PEAKS, backend]).split())
    assert many < few + 50_000


def test_seeds():
    A = random_matrix(30, hermitian=True, complex_=False)
    state = np.random.get_state()[1].copy()
    drawn = mt.trace(A, samples=20)
    assert mt.trace(A, samples=20, seed=drawn.seed) == drawn != mt.trace(A, samples=20)
    first, second = (mt.trace(A, samples=20, seed=np.random.default_rng(1)) for _ in range(2))
    assert first == second == mt.trace(A, samples=20, seed=first.seed)
    np.testing.assert_array_equal(np.random.get_state()[1], state)


def test_the_result():
    A = random_matrix(30, hermitian=False, complex_=True)
    real, e = (mt.trace(B, method="plain", samples=50, seed=1) for B in (A.real, A))
    assert float(real) == real.value
    assert "\n" not in repr(real)
    assert "±" in repr(e)
    assert covers(e, A.trace())
    assert json.loads(json.dumps(e.to_dict()))["value"] == {
        "real": e.value.real,
        "imag": e.value.imag,
    }
    with pytest.raises(TypeError, match="complex"):
        float(e)
    with pytest.raises(AttributeError):
        e.value = 0
