"""f(A)X and its bounds, against dense algebra."""

import contextlib
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from known_spectra import dense, matern
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from mubtrace_gpu._applications.methods import for_inverse_diagonal
from mubtrace_gpu._applications.spectral_runs import open_hermitian
from mubtrace_gpu._backends.places import on_host
from mubtrace_gpu._estimators.spectral.sampler import Forms
from mubtrace_gpu._linalg.funm import function_of
from mubtrace_gpu._linalg.quadrature.resolvents import Logarithm
from mubtrace_gpu._plan.plan import Plan
from mubtrace_gpu._sampling.settings import Settings


@contextlib.contextmanager
def opened(A, f=None, backend="auto", dtype=None, auto=True):
    keywords = Settings(None, 0.01, 0, 0.95, 10**5, "mub", 0, backend, dtype, False, None)
    with open_hermitian(A, keywords, definite=f is None) as (run, matrix):
        if f:
            yield function_of(matrix, f, run.settings.precision)
        else:
            methods = for_inverse_diagonal(run, matrix, auto=auto)
            yield Plan(run, [each for each in methods if not each.quote().exact]).choose().prepared


def images_of(prepared, X, **how):
    operator = prepared.operator
    block = operator.backend.to_device(X.astype(operator.dtype))
    images = prepared.function.apply(operator, block, **how)
    assert np.array_equal(on_host(block), X.astype(operator.dtype))
    return images._replace(block=on_host(images.block))


def signs(n, k=3):
    return np.random.default_rng(1).choice([-1.0, 1.0], (n, k))


def truth(A, f, X):
    values, vectors = np.linalg.eigh(dense(A))
    return vectors @ (f(values)[:, None] * (vectors.conj().T @ X))


def grid(m, shift):
    path = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    return sp.csr_array(sp.kronsum(path, path) + shift * sp.eye_array(m * m))


def with_spectrum(values, seed=0, kind=float):
    rng, n = np.random.default_rng(seed), len(values)
    Q = np.linalg.qr(
        rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if kind is complex else 0)
    )[0]
    A = (Q * values) @ Q.conj().T
    return (A + A.conj().T) / 2


def weighted(m):
    D = sp.diags_array(np.geomspace(1e-3, 1e3, m * m))
    return sp.csr_array(D @ grid(m, 0.05) @ D)


FUNCTIONS = {
    "exp": np.exp,
    "root": np.sqrt,
    "kink": lambda x: abs(x - 3.1),
    "jump": lambda x: x < 3.1,
    "wave": lambda x: np.exp(3j * x),
}
DEFINITE = {
    "grid": lambda: grid(14, 0),
    "weighted": lambda: weighted(12),
    "complex": lambda: with_spectrum(np.geomspace(0.01, 1, 80), kind=complex),
    "operator": lambda: aslinearoperator(grid(12, 0.1)),
    "kernel": lambda: matern(300, 1e-3),
    "single": lambda: grid(12, 0.125).astype(np.float32),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_functions_bound_holds_and_is_not_idle(name):
    A, X, f = grid(20, 0.02), signs(400), FUNCTIONS[name]
    exact = truth(A, f, X)
    with opened(A, f) as prepared:
        for steps in (4, 12, 40):
            images = images_of(prepared, X, steps=steps)
            errors = np.linalg.norm(images.block - exact, axis=0)
            assert np.all(errors <= images.error)
            assert np.all(images.truncation <= 200 * errors + images.rounding)


@pytest.mark.parametrize("kind", [float, complex])
def test_a_function_meets_its_tolerance_on_every_backend(backend, kind):
    A, X = with_spectrum(np.linspace(-2, 3, 60), kind=kind), signs(60)
    X[:, 1] = 0
    with opened(A, FUNCTIONS["wave"], backend) as prepared:
        images = images_of(prepared, X, rtol=1e-6)
    assert np.all(
        np.linalg.norm(images.block - truth(A, FUNCTIONS["wave"], X), axis=0) <= images.error
    )
    assert images.error.max() <= 1e-6 * 60**0.5
    assert images.steps < 40


@pytest.mark.parametrize("name", DEFINITE)
def test_the_inverses_bounds_hold(backend, name):
    A = DEFINITE[name]()
    M, X = dense(A), signs(A.shape[0])
    X[:, 1] = 0
    exact = np.linalg.solve(M, X)
    with opened(A, backend=backend) as prepared:
        for how in ({"steps": 3}, {"rtol": 1e-6}):
            images = images_of(prepared, X, **how)
            errors = images.block - exact
            energy = np.sqrt(np.einsum("ij,ij->j", errors.conj(), M @ errors).real)
            bound = images.error / prepared.function.inverse_root_norm
            assert np.all(energy <= bound)
            assert np.all(np.linalg.norm(errors, axis=0) <= images.error)
    assert np.all(bound <= 2e-6 * np.sqrt((X * exact).sum(axis=0).real))


def test_a_solve_takes_one_pass_which_also_gives_the_logarithm():
    A, X = grid(12, 0.1), signs(144)
    with opened(A, auto=False) as prepared:
        before = prepared.operator.meter.matvecs
        images = images_of(prepared, X, steps=30)
        assert prepared.operator.meter.matvecs - before == 30 * 3
    forms = Forms.of(images.jacobi, Logarithm(prepared.function.lower_bound))
    assert forms.value == pytest.approx((X * truth(A, np.log, X)).sum(axis=0), rel=1e-8)


def test_a_kernel_is_preconditioned():
    with opened(matern(600, 1e-3)) as prepared:
        assert images_of(prepared, signs(600), rtol=1e-6).steps <= 16


@pytest.mark.parametrize("f", [None, np.sqrt])
def test_single_precision_shows_in_the_bound(f):
    A, X = grid(16, 0.01), signs(256)
    with opened(A, f, dtype=np.dtype(np.float32)) as prepared:
        images = images_of(
            pickle.loads(pickle.dumps(prepared._replace(operator=None)))._replace(
                operator=prepared.operator
            ),
            X,
        )
    errors = np.linalg.norm(images.block - truth(A, f or np.reciprocal, X), axis=0)
    assert images.block.dtype == np.float32
    assert np.all(
        (errors <= images.error) & (images.error < 1e-2 * np.linalg.norm(images.block, axis=0))
    )


def test_products_that_round_differently_each_time_stay_within_the_bound():
    A, rng = (
        with_spectrum(np.append(np.linspace(0.01, 1, 97), [30, 60, 100])),
        np.random.default_rng(0),
    )

    def product(X):
        order = rng.permutation(100)
        return A[:, order] @ X[order]

    X = signs(100)
    with opened(LinearOperator(A.shape, product, matmat=product, dtype=float), np.log) as prepared:
        images = images_of(prepared, X, steps=45)
    assert np.all(np.linalg.norm(images.block - truth(A, np.log, X), axis=0) <= images.error)


def test_an_indefinite_matrix_has_no_solver():
    A = with_spectrum(np.append(np.linspace(1, 2, 99), -1e-3))
    with pytest.raises(ValueError, match="positive definite"), opened(A):
        pass


@settings(max_examples=20)
@given(
    st.integers(1, 60),
    st.floats(0, 8),
    st.sampled_from([1e-100, 1, 1e100]),
    st.integers(2, 80),
    st.sampled_from([None, np.log, np.sqrt]),
)
def test_bounds_hold_at_any_size_scale_and_number_of_steps(n, decades, scale, steps, f):
    A, X = with_spectrum(scale * np.geomspace(10**-decades, 1, n), seed=n), signs(n)
    with opened(A, f) as prepared:
        images = images_of(prepared, X, steps=steps)
    assert np.all(
        np.linalg.norm(images.block - truth(A, f or np.reciprocal, X), axis=0) <= images.error
    )
