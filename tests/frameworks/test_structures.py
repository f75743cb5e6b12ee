"""Objects of `linear_operator` whose structure gives both terms, against their dense matrices."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mubtrace_gpu as mt
from mubtrace_gpu._backends import interrupts
from mubtrace_gpu._plan.switch import restricted

torch = pytest.importorskip("torch")
lazy = pytest.importorskip("linear_operator.operators")
from test_logdet import off, random  # noqa: E402

from mubtrace_gpu.torch import inv_quad_logdet, logdet  # noqa: E402

Dense, Diag, Kron = (
    lazy.DenseLinearOperator,
    lazy.DiagLinearOperator,
    lazy.KroneckerProductLinearOperator,
)


def gram(X):
    return X @ X.mT + torch.eye(X.shape[-2], dtype=X.dtype)


def repeated(X, n):
    """A matrix with a repeated eigenvalue, whose derivative in X splits that up."""
    return 2 + torch.eye(n, dtype=X.dtype) + gram(X[:n]) - gram(X[:n]).detach()


def constant(x, n):
    return lazy.ConstantDiagLinearOperator(x.reshape(1), n)


def triangle(T, upper=False):
    return lazy.CholLinearOperator(lazy.TriangularLinearOperator(T, upper=upper), upper=upper)


# Each makes 24 rows from a positive 24 × 24 tensor.
KINDS = {
    "diagonal": lambda X: Diag(X[0]),
    "root of a diagonal": lambda X: lazy.RootLinearOperator(Diag(X[0])),
    "kronecker": lambda X: Kron(gram(X[:4]), gram(X[4:10])),
    "three factors": lambda X: Kron(gram(X[:2]), Diag(X[2, :3]), gram(X[3:7])) * X[9, 0],
    "negative factors": lambda X: Kron(-gram(X[:4]), -gram(X[4:10])),
    "structured factors": lambda X: Kron(
        lazy.LowRankRootLinearOperator(X[:6, :2]).add_diagonal(X[7, :6]),
        lazy.ToeplitzLinearOperator(X[8, 0] ** torch.arange(4)),
    ),
    "shifted": lambda X: (Kron(gram(X[:2]), gram(X[2:5]), gram(X[5:9])) * X[9, 1]).add_diagonal(
        X[9, 0]
    ),
    "repeated": lambda X: Kron(repeated(X, 4), repeated(X.T, 6)) + constant(X[9, 0], 24),
    "equal entries": lambda X: Kron(gram(X[:4]), gram(X[4:10])) + Diag(X[0] - X[0].detach() + 1),
    "singular factor": lambda X: Kron(X[:4, :1] @ X[:4, :1].T, gram(X[4:10])).add_jitter(0.1),
    "multitask": lambda X: (
        Kron(gram(X[:6]), gram(X[6:10]))
        + lazy.KroneckerProductDiagLinearOperator(constant(X[10, 0], 6), Diag(X[11, :4]))
    ),
    "low rank": lambda X: lazy.LowRankRootLinearOperator(X[:, :5]) + Diag(X[:, 6]),
    "two roots": lambda X: lazy.SumLinearOperator(
        lazy.RootLinearOperator(X[:, [0, 0, 1]]),
        lazy.ConstantMulLinearOperator(lazy.RootLinearOperator(X[:, 2:4]), X[0, 5]),
        lazy.IdentityLinearOperator(24, dtype=X.dtype),
    ),
    "blocks": lambda X: lazy.BlockDiagLinearOperator(gram(X.reshape(4, 6, 24))) * X[0, 0],
    "interleaved": lambda X: lazy.BlockInterleavedLinearOperator(
        Dense(gram(X.reshape(4, 6, 24)))
    ).add_diagonal(X[0]),
    "cholesky": lambda X: triangle(X.tril() - 3 * torch.eye(24)),
    "upper": lambda X: triangle(X.triu() + torch.eye(24), upper=True),
    "upper root": lambda X: lazy.RootLinearOperator(
        lazy.TriangularLinearOperator(X.triu() + torch.eye(24), upper=True)
    ),
}


def by_dense_algebra(K, y):
    return (y * torch.linalg.solve(K.to_dense(), y)).sum(), torch.logdet(K.to_dense())


def everything(kind, function, dtype=torch.float64, seed=0):
    """Return both terms, and each one's gradients."""
    X = (0.1 + 0.8 * random(24, 24, seed=seed)).float().to(dtype).requires_grad_()
    y = random(24, 2).float().to(dtype).requires_grad_()
    quad, value = function(KINDS[kind](X), y)
    assert quad.dtype == value.dtype == dtype
    in_quad = torch.autograd.grad(quad, (X, y), retain_graph=True)
    return quad.detach(), value.detach(), *in_quad, *torch.autograd.grad(value, X)


def check(kind, error, dtype=torch.float64, seed=0, **options):
    with restricted() as seen:
        found = everything(kind, lambda K, y: inv_quad_logdet(K, y, **options), dtype, seed)
    assert not seen.offered
    for one, truth in zip(found, everything(kind, by_dense_algebra, seed=seed), strict=True):
        assert off(one, truth) < error


@pytest.mark.parametrize("kind", KINDS)
def test_both_terms_and_their_gradients_are_exact(kind):
    check(kind, 1e-10)
    check(kind, 1e-3, torch.float32, samples=2)
    K = KINDS[kind](0.1 + 0.8 * random(24, 24))
    assert off(logdet(K, method="exact"), torch.logdet(K.to_dense())) < 1e-12


@settings(max_examples=15)
@given(st.sampled_from(list(KINDS)), st.integers(1, 1000))
def test_any_entries_will_do(kind, seed):
    check(kind, 1e-8, seed=seed)


def test_a_million_rows_against_the_closed_form():
    rho = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    side = lazy.ToeplitzLinearOperator(rho ** torch.arange(100))
    quad, value = inv_quad_logdet(Kron(side, side, side), torch.ones(10**6).double())
    # The correlation of an AR(1) series has a tridiagonal inverse.
    truth = ((100 - 98 * rho) / (1 + rho)) ** 3, 3 * 10**4 * 99 * (1 - rho**2).log()
    for found, expected in zip((quad, value), truth, strict=True):
        assert found.item() == pytest.approx(expected.item(), rel=1e-10)
        slopes = [torch.autograd.grad(x, rho, retain_graph=True)[0] for x in (found, expected)]
        assert off(*slopes) < 1e-9


def test_single_precision_is_worked_in_double():
    U, d = 100 * random(300, 3).float(), torch.full((300,), 1e-4)
    truth = torch.logdet(torch.eye(3) + U.double().T @ U.double() / d[0]) + d.double().log().sum()
    assert logdet(lazy.LowRankRootLinearOperator(U) + Diag(d)) == truth.float()


def test_the_plain_method_samples():
    with restricted() as seen:
        logdet(KINDS["kronecker"](random(24, 24)), method="plain", samples=4, seed=0)
    assert seen.taken == ["sampling"]


@pytest.mark.parametrize(
    "make",
    [
        lambda X: Kron(gram(X[:4]), gram(X[4:10])) + Diag(X[0]),
        lambda X: Kron(gram(X[:4]), gram(X[4:10])) + Kron(gram(X[:6]), gram(X[6:10])),
        lambda X: lazy.LowRankRootLinearOperator(X[:, :5]) + Diag(torch.arange(24.0).double()),
        lambda X: lazy.RootLinearOperator(lazy.TriangularLinearOperator(X + torch.eye(24))),
        lambda X: lazy.RootLinearOperator(X[:, :2] / 9) * -1 + Diag(1 + X[0]),
        lambda X: lazy.RootLinearOperator(X[:, :3]) + Diag(1e-11 + (torch.arange(24) < 23) * X[0]),
        lambda X: lazy.RootLinearOperator(X[:, :3]) + Diag(1e-30 + (torch.arange(24) < 23) * X[0]),
    ],
)
def test_a_near_miss_is_left_to_the_estimator(make, restrict):
    K, y, seen = make(random(24, 24)), random(24), restrict()
    torch.testing.assert_close(inv_quad_logdet(K, y), by_dense_algebra(K, y))
    assert seen.taken


ONES, EYE, SKEW = torch.ones(3, 3), torch.eye(3), torch.tensor([[2.0, 1], [0, 2]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Diag(torch.tensor([1.0, -1, -1])), "positive definite"),
        (lambda: Kron(EYE, 2 * ONES - EYE), "positive definite"),
        (lambda: Kron(torch.eye(2), -torch.eye(2)), "positive definite"),
        (lambda: Kron(EYE, EYE) * -1, "positive definite"),
        (lambda: Kron(EYE, ONES), "positive definite"),
        (lambda: Kron(EYE, ONES).add_jitter(-0.1), "positive definite"),
        (lambda: Kron(EYE, ONES).add_jitter(1e-17), "positive definite"),
        (lambda: lazy.LowRankRootLinearOperator(ONES[:, :2]), "rank is at most 2"),
        (lambda: lazy.LowRankRootLinearOperator(ONES[:, :1]).add_jitter(-0.1), "positive definite"),
        (lambda: lazy.BlockDiagLinearOperator(torch.stack([EYE, -EYE])), "positive definite"),
        (lambda: triangle(ONES.tril(-1)), "positive definite"),
        (lambda: Kron(EYE, SKEW), "Hermitian"),
        (lambda: Kron(EYE, SKEW).add_jitter(1), "Hermitian"),
        (lambda: Kron(EYE, EYE * math.nan), "NaN"),
        (lambda: Diag(torch.tensor([1, math.inf])), "NaN|infinit"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        logdet(make())


def test_rounding_that_may_matter_warns():
    K = Kron(EYE.double(), ONES.double()).add_jitter(1e-13)
    with pytest.warns(mt.ConvergenceWarning, match="may be off"):
        logdet(K)


def test_a_large_factors_eigenvectors_come_from_a_process_that_ctrl_c_can_end(monkeypatch):
    started, start = [], interrupts._start
    monkeypatch.setattr(interrupts, "LONG", 0)
    monkeypatch.setattr(interrupts, "_start", lambda: started.append(start()) or started[-1])
    check("shifted", 1e-10)
    assert len(started) == 3


def test_equal_rows_without_noise_warn():
    U, d = random(24, 3)[[*range(23), 22]], 1e-30 + (torch.arange(24) < 22).double()
    with pytest.warns(mt.ConvergenceWarning, match="may be off"):
        logdet(lazy.RootLinearOperator(U) + Diag(d))


@pytest.mark.parametrize(
    "make",
    [
        *(KINDS[kind] for kind in ("diagonal", "kronecker", "shifted")),
        lambda X: Kron(gram(X[:4]), gram(X[4:10])) + Diag(X[0]),
        lambda X: lazy.ToeplitzLinearOperator(X[8, 0] ** torch.arange(24)),
    ],
)
def test_a_term_of_no_weight_has_a_zero_gradient(make):
    X = random(24, 24).requires_grad_()
    for term in logdet(make(X)), *inv_quad_logdet(make(X), random(24)):
        assert not torch.autograd.grad(0 * term, X, retain_graph=True)[0].any()


def test_a_second_derivative_raises():
    X = random(24, 24).requires_grad_()
    for term in inv_quad_logdet(KINDS["shifted"](X), random(24)):
        (first,) = torch.autograd.grad(term, X, create_graph=True)
        with pytest.raises(RuntimeError, match="no second derivative"):
            first.sum().backward(retain_graph=True)
