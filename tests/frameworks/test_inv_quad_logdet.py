"""Both terms of a Gaussian log-likelihood, against PyTorch's dense algebra."""

import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mubtrace_gpu as mt
from mubtrace_gpu._linalg.cg import ConjugateGradients
from mubtrace_gpu._linalg.preconditioners import Fsai
from mubtrace_gpu._linalg.solver import Solver
from mubtrace_gpu._plan.switch import restricted

torch = pytest.importorskip("torch")
from test_logdet import LAYOUTS, grid, logs, matern, off, random, twisted  # noqa: E402

from mubtrace_gpu.torch import _logdet, inv_quad_logdet, logdet  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .*:UserWarning")
SAMPLED = {"samples": 4, "seed": 0}


def lazily(K):
    return pytest.importorskip("linear_operator").to_linear_operator(K)


def by_products(K):
    """An object whose entries cannot be read."""
    lazy = pytest.importorskip("linear_operator.operators")
    return lazy.MatmulLinearOperator(K, torch.eye(len(K), dtype=K.dtype))


FORMS = {
    "dense": (lambda: matern(logs(0.2, 1, 1e-3), 96).detach(), torch.clone),
    "complex": (lambda: twisted(grid(8)), torch.clone),
    "sparse": (lambda: grid(8).to_sparse(), torch.clone),
    "complex sparse": (lambda: twisted(grid(8)).to_sparse_csc(), torch.clone),
    "terms": (lambda: matern(logs(0.2, 1, 1e-3), 96).detach(), lazily),
    "products": (lambda: grid(8), by_products),
}


def check_quadratic_term(K, y, wrap=torch.clone, error=1e-6, **options):
    """Return log det K and K's leaf, once the first term and its gradients are found right."""
    K, y = K.detach().requires_grad_(), y.detach().requires_grad_()
    quad, value = inv_quad_logdet(wrap(K), y, **options)
    assert quad.shape == value.shape == ()
    assert quad.dtype == value.dtype == K.dtype.to_real()
    wide = torch.complex128 if K.is_complex() else torch.float64
    dense, Y = K.detach().to_dense().to(wide), y.detach().reshape(len(y), -1).to(wide)
    a = torch.linalg.solve(dense, Y)
    in_K, in_y = torch.autograd.grad(3 * quad, (K, y), retain_graph=True)
    stored = 1 if K.layout == torch.strided else dense != 0
    assert quad.item() == pytest.approx((Y.conj() * a).sum().real.item(), rel=error / 100)
    assert off(in_K.to_dense(), -3 * a @ a.mH * stored) < error
    assert off(in_y, 6 * a.reshape(y.shape)) < error
    return value, K


@pytest.mark.parametrize("form", ["dense", "complex sparse", "products"])
def test_every_backend_solves_beside_the_probes(backend, form):
    make, wrap = FORMS[form]
    K = make()
    check_quadratic_term(K, random(len(K), dtype=K.dtype), wrap, backend=backend, **SAMPLED)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("columns", [2, 11])
def test_the_second_term_is_that_of_logdet(form, columns):
    make, wrap = FORMS[form]
    K = make()
    value, K = check_quadratic_term(K, random(len(K), columns, dtype=K.dtype), wrap, **SAMPLED)
    alone = logdet(wrap(K), **SAMPLED)
    assert value.item() == pytest.approx(alone.item(), rel=1e-11)
    assert off(*(torch.autograd.grad(v, K)[0].to_dense() for v in (value, alone))) < 1e-8


@pytest.mark.parametrize("form", FORMS)
def test_an_exact_value_has_an_exact_gradient(backend, form):
    make, wrap = FORMS[form]
    K = make()
    y, dense = random(len(K), dtype=K.dtype), K.to_dense()
    value, K = check_quadratic_term(K, y, wrap, 1e-9, method="exact", backend=backend)
    stored = 1 if K.layout == torch.strided else dense != 0
    assert value.item() == pytest.approx(torch.logdet(dense).real.item(), rel=1e-11)
    assert off(torch.autograd.grad(value, K)[0].to_dense(), dense.inverse() * stored) < 1e-9


def test_an_operator_that_gives_way_to_unit_vectors_is_exact():
    with restricted() as seen:
        value, K = check_quadratic_term(grid(7), random(49), by_products, rtol=1e-9, seed=0)
    assert seen.taken[-1] == "unit vectors"
    assert off(torch.autograd.grad(value, K)[0], grid(7).inverse()) < 1e-7


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_stored_zero_on_one_side_keeps_the_sparse_factor(backend, layout):
    dense = grid(8)
    marked = dense.clone()
    marked[0, 63] = 7  # far outside the factor's pattern
    K = LAYOUTS[layout](marked)
    K.values()[K.values() == 7] = 0
    with restricted(only=["sparse Cholesky"]):
        value = logdet(K.requires_grad_(), method="exact", backend=backend)
    (found,) = torch.autograd.grad(value, K)
    places = tuple(found.to_sparse_coo().coalesce().indices())
    assert found.to_dense()[0, 63] > 0
    assert off(found.to_dense()[places], dense.inverse()[places]) < 1e-12


@pytest.mark.parametrize("options", [{"method": "exact"}, SAMPLED])
@pytest.mark.parametrize("form", ["dense", "sparse", "products"])
def test_the_terms_gradients_add_up(form, options):
    make, wrap = FORMS[form]
    K = make().requires_grad_()
    quad, value = inv_quad_logdet(wrap(K), random(len(K)), **options)
    one, other, both, none = (
        torch.autograd.grad(loss, K, retain_graph=True)[0].to_dense()
        for loss in (quad, value, 2 * quad - 5 * value, 0 * quad)
    )
    assert off(both, 2 * one - 5 * other) < 1e-12
    assert not none.any()


def test_both_terms_share_a_preconditioner_and_their_first_products(monkeypatch):
    built, widths = [], []
    build, start = Fsai.build, Solver.start
    monkeypatch.setattr(Fsai, "build", lambda *given: built.append(1) or build(*given))
    monkeypatch.setattr(Solver, "start", lambda *a: widths.append(a[2].shape[1]) or start(*a))
    inv_quad_logdet(matern(logs(0.2, 1, 1e-3), 200), random(200), **SAMPLED)
    assert built == [1]
    assert widths in ([8 + 1], [8 + 1, 1])


@pytest.mark.parametrize("options", [{"seed": 0}, {"seed": 0, "method": "plain", "rtol": 0.1}])
def test_a_loose_tolerance_does_not_loosen_the_solve(options):
    with restricted(only=["sampling"]):
        check_quadratic_term(grid(14, 0).to_sparse(), random(196), **options)


@pytest.mark.parametrize("options", [{}, SAMPLED, {"method": "exact"}])
@pytest.mark.parametrize("form", ["dense", "sparse", "products"])
def test_no_gradient_is_prepared_unless_it_is_required(monkeypatch, form, options):
    monkeypatch.setattr(_logdet, "Pieces", None)
    make, wrap = FORMS[form]
    K = make()
    y = random(len(K)).requires_grad_()
    quad, value = inv_quad_logdet(wrap(K), y, **{"seed": 0} | options)
    assert not value.requires_grad
    assert off(torch.autograd.grad(quad, y)[0], 2 * torch.linalg.solve(K.to_dense(), y.data)) < 1e-6
    with torch.no_grad():
        assert not any(x.requires_grad for x in inv_quad_logdet(wrap(K.requires_grad_()), y))


@pytest.mark.parametrize("form", FORMS)
def test_a_fixed_sample_count_gives_one_value_without_any_solution(monkeypatch, form):
    make, wrap = FORMS[form]
    expected = logdet(wrap(make().requires_grad_()), samples=12, seed=0)
    monkeypatch.setattr(ConjugateGradients, "__init__", None)
    assert logdet(wrap(make()), samples=12, seed=0) == expected


def test_without_a_gradient_a_tensor_is_left_to_the_plain_function():
    K = grid(24).to_sparse()
    assert logdet(K, seed=0).item() == mt.logdet(K, seed=0).value


def test_the_inverse_is_not_quoted_unless_it_is_required():
    K, taken = matern(logs(0.2, 1, 1e-3), 1200).detach(), []
    for wanted in (False, True):
        with restricted() as seen:
            inv_quad_logdet(K.requires_grad_(wanted), random(1200), seed=0)
        taken += seen.taken
    assert taken == ["dense Cholesky", "sampling with fsai"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("options", [{}, SAMPLED, SAMPLED | {"dtype": "float32"}])
def test_single_precision(dtype, options):
    K = matern(logs(0.2, 1, 1e-3), 96).to(dtype)
    check_quadratic_term(K, random(96, dtype=dtype), error=1e-4, **options)


@pytest.mark.parametrize("options", [{}, SAMPLED])
def test_columns_of_any_size_are_solved_for_alike(options):
    K, sizes = grid(8), torch.tensor([1e-200, 0, 1e100], dtype=torch.float64)
    y = (random(64, 3) * sizes).requires_grad_()
    (found,) = torch.autograd.grad(inv_quad_logdet(K, y, **options)[0], y)
    torch.testing.assert_close(found, 2 * torch.linalg.solve(K, y.data), rtol=1e-6, atol=0)
    assert inv_quad_logdet(K, 0 * y, **options)[0] == 0


def test_an_unconverged_solve_warns_or_gives_way_to_a_factor(monkeypatch):
    monkeypatch.setattr(Solver, "most_steps", 8)
    K, y = grid(30, 0.5).to_sparse(), random(900)
    with pytest.warns(mt.ConvergenceWarning, match="quadratic term has not converged"):
        inv_quad_logdet(K, y, method="plain", rtol=0.5, seed=0)
    K, y = grid(40, 0.5).to_sparse(), random(1600)  # so large that sampling is tried first
    with restricted(without=["band Cholesky", "sparse Cholesky", "fsai"]) as seen:
        quad, _ = inv_quad_logdet(K, y, rtol=0.5, seed=0)
    assert seen.taken == ["sampling", "dense Cholesky"]
    assert quad.item() == pytest.approx((y @ torch.linalg.solve(K.to_dense(), y)).item(), rel=1e-12)


def test_a_term_that_rounding_may_spoil_warns():
    K = (1 - 1e-13) * torch.ones(150, 150).double() + 1e-13 * torch.eye(150).double()
    with pytest.warns(mt.ConvergenceWarning, match="quadratic term may be off"):
        inv_quad_logdet(K, random(150), seed=0, rtol=0.1)


def test_a_second_derivative_raises():
    y = random(9).requires_grad_()
    (first,) = torch.autograd.grad(inv_quad_logdet(grid(3), y)[0], y, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        first.sum().backward()


def test_a_batched_backward_pass_raises():
    with pytest.raises(TypeError, match="cannot be batched"):
        torch.autograd.functional.jacobian(logdet, grid(3), vectorize=True)


@pytest.mark.parametrize(
    ("y", "error", "message"),
    [
        ([1.0, 1, 1], TypeError, "must be a tensor"),
        (torch.ones(2), ValueError, r"shape \(3,\)"),
        (torch.ones(1, 3), ValueError, r"shape \(3,\)"),
        (torch.ones(3, 0), ValueError, r"shape \(3,\)"),
        (torch.ones(3, 1, 1), ValueError, r"shape \(3,\)"),
        (torch.tensor(1.0), ValueError, r"shape \(3,\)"),
        (torch.ones(3).double(), TypeError, "type torch.float32"),
        (torch.ones(3, device="meta"), ValueError, "K's device"),
        (torch.ones(3).to_sparse(), TypeError, "dense"),
        (torch.tensor([1, torch.nan, 1]), ValueError, "NaN"),
        (torch.tensor([1, torch.inf, 1]), ValueError, "infinite"),
        (torch.full((3,), 1e30), ValueError, "overflows torch.float32"),
    ],
)
def test_a_mismatched_y_is_refused(y, error, message):
    with pytest.raises(error, match=message):
        inv_quad_logdet(torch.eye(3), y)


@settings(max_examples=15)
@given(st.integers(1, 90), st.floats(0, 14), st.sampled_from([1e-100, 1, 1e100]), st.booleans())
def test_the_quadratic_term_is_accurate_or_says_so(n, decades, scale, complex_):
    dtype = torch.complex128 if complex_ else torch.float64
    Q, y = torch.linalg.qr(random(n, n, dtype=dtype)).Q, random(n, dtype=dtype, seed=1)
    spectrum = scale * torch.logspace(-decades, 0, n, dtype=torch.float64)
    with warnings.catch_warnings(record=True) as caught, pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("always")
        patch.setattr(Solver, "most_steps", 200)
        try:
            quad, _ = inv_quad_logdet((Q * spectrum) @ Q.mH, y, samples=2, seed=0, rtol=1e-5)
        except ValueError:  # singular within rounding
            assert decades > 10
            return
    truth = ((Q.mH @ y).abs() ** 2 / spectrum).sum().item()
    assert decades > 4 if caught else quad.item() == pytest.approx(truth, rel=1e-5)
