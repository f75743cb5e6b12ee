"""A prepared matrix and a graph object repeat no work, and give no stale answer."""

import collections
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from gpu.calls import CALLS, GRAPH_FUNCTIONS, input_for
from hypothesis import given
from hypothesis import strategies as st
from matrices import grid_laplacian, random_graph
from scipy.sparse.linalg import aslinearoperator

import mubtrace_gpu as mt
from mubtrace_gpu._applications.graphs import LinkedGraph
from mubtrace_gpu._backends import get_backend, host_backend
from mubtrace_gpu._backends.reference import orderings
from mubtrace_gpu._linalg import matrix
from mubtrace_gpu._linalg.factor.cholesky import DenseCholesky, SparseCholesky
from mubtrace_gpu._linalg.preconditioners import Fsai
from mubtrace_gpu._plan.switch import restricted

A = grid_laplacian(14) + sp.eye_array(196, format="csr") / 10


def true_logdet(A):
    return np.linalg.slogdet(A.toarray() if sp.issparse(A) else A)[1]


@pytest.fixture
def made(monkeypatch):
    """How often each dear thing has been made."""
    counts = collections.Counter()

    def count(owner, attribute, name):
        original = getattr(owner, attribute)

        def counted(*arguments, **keywords):
            counts[name] += 1
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, attribute, counted)

    count(matrix, "of_entries", "checks")
    count(orderings, "fill", "orderings")
    count(SparseCholesky, "_factorise", "factors")
    count(DenseCholesky, "_factorise", "factors")
    count(Fsai, "build", "preconditioners")
    count(LinkedGraph, "new_laplacian", "laplacians")
    return counts


@pytest.mark.parametrize("name", CALLS)
def test_every_function_gives_what_it_gives_for_the_matrix(name):
    function, options, _ = CALLS[name]
    given = input_for(function, 8)
    prepared, expected = mt.prepare(given), function(given, seed=0, **options)
    for _ in range(1 + (function not in GRAPH_FUNCTIONS)):
        assert function(prepared, seed=0, **options) == expected


def test_one_check_ordering_and_factor_serve_all_questions(backend, made, restrict):
    restrict(without=["dense Cholesky", "band Cholesky"])
    P, inverse, b = mt.prepare(A, backend=backend), np.linalg.inv(A.toarray()), np.arange(196.0)
    assert mt.logdet(P, method="exact").value == pytest.approx(true_logdet(A), rel=1e-13)
    np.testing.assert_allclose(mt.diagonal_inverse(P).value, inverse.diagonal(), rtol=1e-12)
    np.testing.assert_allclose(mt.solve(P, b), inverse @ b, rtol=1e-12)
    assert mt.trace_inverse(P, B=P).value == pytest.approx(196, rel=1e-12)
    assert mt.logdet(P, rtol=0.5).method == "exact"
    assert made == {"checks": 1, "orderings": 1, "factors": 1}
    other = A @ sp.eye_array(196) * 3 + sp.diags_array(b)
    assert mt.logdet(P.with_values(other)).value == pytest.approx(true_logdet(other), rel=1e-13)
    assert mt.logdet(P).value == pytest.approx(true_logdet(A), rel=1e-13)
    assert made == {"checks": 2, "orderings": 1, "factors": 2}


def test_a_preconditioner_is_kept(backend, made, restrict):
    restrict(only=["conjugate gradients with fsai", "sampling with fsai"])
    P = mt.prepare(A, backend=backend)
    for _ in range(2):
        np.testing.assert_allclose(A @ mt.solve(P, np.ones(196)), 1, rtol=1e-6)
    assert mt.logdet(P, seed=0).value == pytest.approx(true_logdet(A), rel=0.02)
    assert made == {"checks": 1, "preconditioners": 1}


def test_a_fixed_sample_count_does_not_depend_on_earlier_calls():
    given = grid_laplacian(60) + sp.eye_array(3600)
    P = mt.prepare(given)
    mt.diagonal_inverse(P, method="exact")
    for function in mt.logdet, mt.trace_inverse:
        assert function(P, samples=8, seed=1) == function(given, samples=8, seed=1)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.csr_array.toarray])
def test_changing_the_original_changes_nothing(backend, form):
    first, second = form(A.copy()), form(2 * A)
    P = mt.prepare(first, backend=backend)
    Q = P.with_values(second)
    for own in first, second:
        for array in vars(own).values() if sp.issparse(own) else [own]:
            for part in array if isinstance(array, tuple) else [array]:
                if isinstance(part, np.ndarray):
                    part[...] = 0
    assert mt.logdet(P, method="exact").value == pytest.approx(true_logdet(A), rel=1e-13)
    assert mt.trace(Q, power=2).value == pytest.approx(4 * (A @ A).trace())


def test_an_operator_keeps_its_factor_until_it_changes(backend, made):
    K = A.toarray()
    P = mt.prepare(aslinearoperator(K), backend=backend)
    for factors in 1, 1, 2:
        K[7, 7] += 1e-9 * (factors - 1)
        assert mt.logdet(P, method="exact").value == pytest.approx(true_logdet(K), abs=1e-11)
        assert made["factors"] == factors


def test_a_change_in_an_operators_small_rows_is_seen(backend):
    d = np.geomspace(1e20, 1, 5)
    K = np.outer(d, d) * (np.eye(5) + 0.1)
    P = mt.prepare(aslinearoperator(K), backend=backend)
    for _ in range(2):
        assert mt.logdet(P, method="exact").value == pytest.approx(true_logdet(K), abs=1e-9)
        K[-1, -1] *= 2


def test_another_pattern_is_refused():
    P, order = mt.prepare(A), np.roll(np.arange(196), 1)
    for other, cause in [
        (A[order][:, order], "in other places"),
        (A @ A, "stored entries is to replace"),
        (A[:-1, :-1], "195 rows"),
        (A.toarray(), "dense matrix"),
        (aslinearoperator(A), "operator"),
    ]:
        with pytest.raises(ValueError, match=f"same pattern.*{cause}"):
            P.with_values(other)
    with pytest.raises(ValueError, match="NaN"):
        P.with_values(A * np.nan)
    with pytest.raises(TypeError, match="cannot be prepared"):
        mt.prepare(mt.QuadraticForm(sum, 3))
    with pytest.raises(ValueError, match="dtype must be"):
        mt.prepare(A, dtype=int)


@given(st.integers(0, 2**32), st.sampled_from([np.float64, np.float32, np.complex128]))
def test_new_values_of_any_type_with_zeros_and_rounding(seed, dtype):
    """A zero may be stored on one side alone, and the last bits may differ between the sides."""
    rng, n = np.random.default_rng(seed), 70
    pattern = random_graph(n, 0.05, seed) + sp.eye_array(n) + sp.eye_array(n, k=9) * (seed % 2)
    rows, columns = sp.csr_array(pattern).nonzero()
    mirrored = (pattern.toarray() != 0) & (pattern.toarray().T != 0)
    P = mt.prepare(pattern)
    with restricted(only=["sparse Cholesky"]):
        for kind in float, dtype, dtype:
            H = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.4)
            H = H * np.exp(1j * rng.random((n, n))) if kind == np.complex128 else H
            H = (H + H.conj().T) * mirrored
            H += np.diag(abs(H).sum(axis=1) + 1e-3)
            H = (H * (1 + 1e-16 * rng.integers(3, size=(n, n)))).astype(kind)
            P = P.with_values(sp.csr_array((H[rows, columns], (rows, columns))))
            found = mt.logdet(P, method="exact")
            assert found.value == pytest.approx(true_logdet(H.astype(complex)), abs=1e-7)


def test_a_refusal_is_repeated_and_spoils_nothing():
    P = mt.prepare(A - sp.eye_array(196))
    for _ in range(2):
        with pytest.raises(ValueError, match="positive definite"):
            mt.logdet(P, method="exact")
    assert mt.logdet(P, shifts=1, method="exact").value == pytest.approx(true_logdet(A))
    assert mt.logdet(P.with_values(A), method="exact").value == pytest.approx(true_logdet(A))


def test_its_backend_and_precision_are_defaults(backend):
    P, options = mt.prepare(A, backend=backend, dtype="float32"), {"samples": 8, "seed": 0}
    for function in mt.logdet, mt.trace:
        assert function(P, **options) == function(A, backend=backend, dtype="float32", **options)
        other = {"backend": "numpy", "dtype": "float64", **options}
        assert function(P, **other) == function(A, **other)


def test_labels_are_kept():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame([[2.0, 1], [1, 3]], index=list("ab"), columns=list("ab"))
    P = mt.prepare(frame)
    assert mt.diagonal_inverse(P.with_values(np.eye(2))).labels.tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="other labels"):
        P.with_values(frame.iloc[::-1, ::-1])


def test_threads_share_one_factor(made, restrict):
    big = grid_laplacian(60) + sp.eye_array(3600)
    P = mt.prepare(big)

    def job(seed, given=P):
        exact = mt.diagonal_inverse(given, method="exact", seed=seed)
        return exact, mt.logdet(given, samples=8, seed=seed), mt.trace(given, power=3, seed=seed)

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(job, range(6)))
    assert made["checks"] == made["factors"] == 1
    for seed, found in enumerate(together):
        assert found == job(seed, big)


def test_a_factor_goes_with_its_matrix_at_once():
    """A loop over with_values must not wait for the garbage collector."""
    P = mt.prepare(A.astype(np.float32))
    gc.disable()
    try:
        (
            mt.diagonal_inverse(P, method="exact"),
            mt.logdet(P, shifts=[0, 1]),
            mt.solve(P, A[[0]].toarray()[0]),
        )
        (operator,) = P._kept._operators._values.values()
        factors, values = weakref.ref(operator.memos.factors), weakref.ref(P._kept.content.data)
        del operator
        P = P.with_values(2 * A)
        assert (factors(), values()) == (None, None)
    finally:
        gc.enable()


def test_it_can_be_pickled(backend):
    P = mt.prepare(A, backend=backend)
    expected = mt.logdet(P, method="exact", seed=0)
    assert mt.logdet(pickle.loads(pickle.dumps(P)), method="exact", seed=0) == expected


def weighted_graph():
    rows, columns = sp.triu(random_graph(40, 0.3)).nonzero()
    return mt.from_edges(np.column_stack([rows, columns, 1 + rows % 3]), weight=2)


def test_a_graph_keeps_its_laplacians_until_it_is_written_to(made):
    graph = weighted_graph()
    functions = mt.von_neumann_entropy, mt.kirchhoff_index, mt.log_spanning_trees
    first = [function(graph, weight=True, seed=0) for function in functions]
    assert [function(graph, weight=True, seed=0) for function in functions] == first
    assert (made["laplacians"], made["checks"]) == (2, 2)
    graph.weights.data *= 2
    assert mt.kirchhoff_index(graph, weight=True).value == pytest.approx(first[1].value / 2)
    assert mt.kirchhoff_index(graph, weight=False).value == pytest.approx(
        mt.kirchhoff_index(graph.adjacency).value
    )
    graph.adjacency.indices[-1] = 40
    with pytest.raises(ValueError, match="corrupt"):
        mt.triangles(graph)


def test_a_graph_repeats_its_warnings_and_is_not_kept_alive():
    graph = weighted_graph()
    for _ in range(2):
        with pytest.warns(UserWarning, match="weights that differ"):
            mt.estrada_index(graph)
    alive = weakref.ref(graph)
    del graph
    gc.collect()
    assert alive() is None


def test_checksums_agree_and_see_a_swap_or_a_sign(backend):
    words = np.random.default_rng(0).integers(3, size=2**20 + 5).astype(float)
    words[:2], chosen = (1, 2), get_backend(backend)
    changed = [words, words[np.r_[1, 0, 2 : len(words)]], np.r_[-words[:2], words[2:]]]
    found = [chosen.checksum(chosen.to_device(each.view(np.uint8))) for each in changed]
    assert len(set(found)) == 3
    assert found[0] == host_backend().checksum(words.view(np.uint8))
