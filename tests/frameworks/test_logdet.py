"""The differentiable log-determinant, against PyTorch's dense one."""

import gc
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matrices import grid_laplacian

import mubtrace_gpu as mt
from mubtrace_gpu._linalg.solver import Solver

torch = pytest.importorskip("torch")
from mubtrace_gpu.torch import _pieces, hessian, logdet  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .*:UserWarning")
LAYOUTS = {
    "coo": lambda K: K.to_sparse_coo(),
    "csr": lambda K: K.to_sparse_csr(),
    "csc": lambda K: K.to_sparse_csc(),
    "bsr": lambda K: K.to_sparse_bsr((2, 4)),
    "bsc": lambda K: K.to_sparse_bsc((4, 2)),
}


def random(*shape, dtype=torch.float64, seed=0):
    return torch.rand(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def logs(*numbers):
    return torch.tensor(numbers, dtype=torch.float64).log().requires_grad_()


def matern(theta, n):
    x, (length, scale, noise) = random(n, 2), theta.exp()
    r = 3**0.5 * (x[:, None] - x).norm(dim=-1) / length
    return scale * (1 + r) * (-r).exp() + noise * torch.eye(n).double()


def grid(side, shift=0.05):
    return torch.tensor(grid_laplacian(side).toarray()) + shift * torch.eye(side**2)


def twisted(K):
    """A complex Hermitian matrix with the same pattern, and uneven rows."""
    d = (6j * random(len(K))).exp() * (1 + 3 * random(len(K), seed=1))
    return d[:, None] * K * d.conj()


def both(K, function=logdet, **options):
    K = K.detach().requires_grad_()
    value = function(K, **options)
    return value.detach(), torch.autograd.grad(value, K)[0]


def off(estimate, truth):
    return float((estimate - truth).norm() / truth.norm())


@pytest.mark.parametrize("make", [lambda: grid(6), lambda: twisted(grid(6)), lambda: grid(1)])
def test_a_small_matrix_is_exact(backend, make):
    K = make()
    value, found = both(K, backend=backend)
    assert (value.shape, value.dtype) == ((), torch.float64)
    assert value.item() == pytest.approx(torch.logdet(K).real.item(), rel=1e-12)
    assert off(found, K.inverse()) < 1e-12
    assert torch.equal(K, make())


@pytest.mark.parametrize("make", [lambda: grid(10), lambda: twisted(grid(10))])
@pytest.mark.parametrize("sparse", [False, True])
def test_every_backend_draws_the_same(backend, make, sparse):
    K = make().to_sparse() if sparse else make()
    (value, found), (usual, expected) = (
        both(K, samples=12, seed=0, backend=name, method="plain") for name in (backend, "numpy")
    )
    assert value.item() == pytest.approx(usual.item(), rel=1e-9)
    assert off(found.to_dense(), expected.to_dense()) < 1e-4
    plain = mt.logdet(K, samples=12, seed=0, method="plain")
    assert abs(value - plain.value) < 0.1 * plain.stderr


def test_a_kernels_gradient_is_accurate(backend):
    theta = logs(0.2, 1, 1e-3)
    K = matern(theta, 300)
    value, exact = logdet(K, samples=8, seed=0, backend=backend), torch.logdet(K)
    found, truth = (torch.autograd.grad(v, theta, retain_graph=True)[0] for v in (value, exact))
    # Without the control variate, the standard errors would be about 10, 0 and 2.
    assert abs(value - exact) < 0.1
    assert (found - truth).abs().max() < 0.5


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: grid(8).to_sparse(), {}),
        (lambda: twisted(grid(8)).to_sparse_csr(), {"probe": "rademacher"}),
        (lambda: twisted(grid(8)), {"dtype": "float32"}),
        (lambda: grid(8), {"method": "plain", "probe": "gaussian"}),
    ],
)
def test_value_and_gradient_are_unbiased(make, options):
    K = make()
    dense, runs = K.to_dense(), [both(K, samples=4, seed=seed, **options) for seed in range(20)]
    values, found = (torch.stack([x.to_dense() for x in part]) for part in zip(*runs, strict=True))
    assert abs(values.mean() - torch.logdet(dense).real) < 4 * values.std() / 20**0.5
    truth = dense.inverse() * (1 if K.layout == torch.strided else dense != 0)
    # The squared error of an unbiased mean is the variance over the number of runs.
    ratio = (found.mean(0) - truth).norm() ** 2 / (found.var(0).sum() / 20)
    assert 0.3 < ratio < 2.5


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("options", "error"), [({}, 1e-12), ({"samples": 32, "seed": 0}, 0.05)])
def test_a_sparse_gradient_has_the_pattern(layout, options, error):
    dense = twisted(grid(8, 0.5))
    K = LAYOUTS[layout](dense)
    _, found = both(K, **options)
    assert found.layout == K.layout
    places = K.to_sparse_coo().coalesce().indices()
    assert torch.equal(found.to_sparse_coo().coalesce().indices(), places)
    assert off(found.to_dense()[tuple(places)], dense.inverse()[tuple(places)]) < error


def test_the_gradient_under_approximate_cholesky_is_unbiased(restrict):
    seen, K = restrict(only=["sampling with approxchol"]), grid(8)
    runs = torch.stack([both(K.to_sparse(), seed=seed)[1].to_dense() for seed in range(12)])
    assert set(seen.taken) == {"sampling with approxchol"}
    error = runs.mean(0) - K.inverse() * (K != 0)
    assert error.norm() ** 2 < 4 * runs.var(0).sum() / 12


def test_duplicates_and_stored_zeros_get_their_gradient():
    places = torch.tensor([[0, 0, 1, 0, 1, 2, 0, 2], [0, 0, 1, 1, 0, 2, 2, 0]])
    values = torch.tensor([1.0, 1, 2, 1, 1, 3, 0, 0], dtype=torch.float64, requires_grad=True)
    K = torch.sparse_coo_tensor(places, values, (3, 3), check_invariants=True)
    logdet(K).backward()
    assert values.grad == pytest.approx(K.detach().to_dense().inverse()[tuple(places)])


def test_a_long_band_has_an_exact_value_and_an_exact_gradient():
    n, rho = 20_000, torch.tensor(0.99, dtype=torch.float64, requires_grad=True)
    i = torch.arange(n)
    places = torch.cat(
        [i.expand(2, n), torch.stack([i[1:], i[:-1]]), torch.stack([i[:-1], i[1:]])], 1
    )
    values = torch.cat([1 + rho**2 * ((i > 0) & (i < n - 1)), -rho.expand(2 * n - 2)])
    values.retain_grad()
    value = logdet(torch.sparse_coo_tensor(places, values, check_invariants=True), seed=0)
    value.backward()
    # This is the precision of an AR(1) series, whose covariance is ρ^|i − j| / (1 − ρ²).
    assert value.item() == pytest.approx(np.log(1 - 0.99**2), rel=1e-6)
    np.testing.assert_allclose(values.grad[:n], 1 / (1 - 0.99**2), rtol=1e-9)
    np.testing.assert_allclose(values.grad[n:], 0.99 / (1 - 0.99**2), rtol=1e-9)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_diagonal_matrix(sparse):
    K = torch.diag(1 + random(100))
    value, found = both(K.to_sparse() if sparse else K)
    assert value.item() == pytest.approx(K.diagonal().log().sum().item())
    assert off(found.to_dense(), K.inverse()) < 1e-14


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_narrow_types_come_back_as_they_went(dtype):
    K = grid(8, 0.5).to(dtype)
    value, found = both(K, samples=16, seed=0)
    assert value.dtype == found.dtype == dtype
    assert off(found.double(), K.double().inverse()) < 0.03


def test_folding_blocks_changes_nothing(monkeypatch):
    K = grid(17).to_sparse()
    expected = both(K, samples=70, seed=0)[1].to_dense()
    monkeypatch.setattr(_pieces, "_WAITING_ENTRIES", 0)
    monkeypatch.setattr(_pieces, "_WAITING_COLUMNS", 1)
    assert off(both(K, samples=70, seed=0)[1].to_dense(), expected) < 1e-12


def test_the_chain_rule_and_a_second_backward_pass():
    K = grid(8).requires_grad_()
    value = logdet(K, samples=8, seed=0)
    once = torch.autograd.grad(value, K, retain_graph=True)[0]
    assert torch.equal(torch.autograd.grad(-2 * value, K)[0], -2 * once)
    with torch.no_grad():
        assert logdet(K, samples=8, seed=0) == value


def test_a_past_loss_does_not_keep_its_matrix():
    K = grid(3) * logs(2.0).exp()
    value, alive = logdet(K), weakref.ref(K)
    value.backward()
    del K
    gc.collect()
    assert alive() is None


def test_the_value_is_smooth_and_its_slope_is_the_gradient():
    steps = torch.linspace(-0.01, 0.01, 9, dtype=torch.float64)
    thetas = [logs(0.2, 1, 1e-2) + step for step in steps]
    values = [logdet(matern(theta, 200), samples=8, seed=0) for theta in thetas]
    slope = torch.autograd.grad(values[4], thetas[4])[0].sum()
    differences = torch.stack(values).detach().diff()
    assert differences.diff(n=4).abs().max() < 1e-8
    assert differences[3:5].mean() / 0.0025 == pytest.approx(slope.item(), rel=2e-3)


@pytest.mark.parametrize("lazy", [False, True])
def test_ties_on_a_regular_grid_make_no_jumps(lazy):
    wrap = pytest.importorskip("linear_operator").to_linear_operator if lazy else torch.clone
    x, errors = torch.cartesian_prod(*[torch.linspace(0, 1, 14, dtype=torch.float64)] * 2), []
    for step in range(4):
        z = x / (0.3 + 1e-9 * step)
        K = (-(z[:, None] - z).square().sum(-1) / 2).exp() + 0.01 * torch.eye(196).double()
        errors.append((logdet(wrap(K), samples=4, seed=0) - torch.logdet(K)).item())
    assert np.ptp(errors) < 1e-6 < abs(errors[0])


@pytest.mark.parametrize("sparse", [False, True])
def test_a_second_derivative_raises(sparse):
    t, K = logs(2.0), grid(3)
    scaled = (K * t.exp()).to_sparse() if sparse else K * t.exp()
    (first,) = torch.autograd.grad(logdet(scaled), t, create_graph=True)
    assert first.item() == pytest.approx(9)
    with pytest.raises(RuntimeError, match="no second derivative"):
        first.backward()
    with pytest.raises(RuntimeError, match="no second derivative"):
        mt.trace(hessian(logdet(K * t.exp()), t))


def test_unconverged_solves_warn(monkeypatch):
    monkeypatch.setattr(Solver, "most_steps", 4)
    with pytest.warns(mt.ConvergenceWarning, match="solves have not converged"):
        logdet(grid(12, 0), samples=8, seed=0, method="plain")


def test_a_missed_tolerance_warns():
    with pytest.warns(mt.ConvergenceWarning, match="max_samples"):
        logdet(grid(8), rtol=1e-6, max_samples=16, seed=0, method="plain")


def test_a_gradient_that_rounding_may_spoil_warns():
    K = (1 - 1e-13) * torch.ones(150, 150).double() + 1e-13 * torch.eye(150).double()
    with pytest.warns(mt.ConvergenceWarning, match="gradient may be off"):
        both(K, seed=0, rtol=0.1)


def test_a_gradient_that_single_precision_would_spoil_is_worked_in_double():
    K = matern(logs(0.2, 1, 1e-3), 150)
    single, double = (both(K, samples=8, seed=0, dtype=dtype) for dtype in ("f4", "f8"))
    torch.testing.assert_close(single, double)


def test_changing_the_matrix_before_the_backward_pass_raises():
    K = grid(3).requires_grad_() * 1
    value = logdet(K)
    K += 1
    with pytest.raises(RuntimeError, match="inplace"):
        value.backward()


@pytest.mark.parametrize(
    ("K", "error", "message"),
    [
        (np.eye(2), TypeError, "mubtrace_gpu.logdet takes other"),
        (torch.ones(2, 3, 3), ValueError, "square"),
        (torch.ones(3), ValueError, "square"),
        (torch.tensor([[1.0, 2], [2, 1]]), ValueError, "positive definite"),
        (torch.tensor([[2.0, 1], [0, 2]]), ValueError, "Hermitian"),
        (torch.tensor([[1.0, 0], [0, torch.nan]]), ValueError, "NaN"),
        (torch.eye(2, device="meta"), TypeError, "meta"),
    ],
)
def test_bad_input(K, error, message):
    with pytest.raises(error, match=message):
        logdet(K)


def test_functional_transforms_are_refused():
    with pytest.raises(TypeError, match=r"torch\.func"):
        torch.func.grad(logdet)(torch.eye(2))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_tangent_is_not_dropped_in_silence():
    forward = torch.autograd.forward_ad
    with forward.dual_level(), pytest.raises(TypeError, match="forward-mode"):
        logdet(forward.make_dual(torch.eye(2), torch.eye(2)))


@settings(max_examples=15)
@given(st.integers(1, 41), st.floats(0, 8), st.sampled_from([1e-100, 1, 1e100]), st.booleans())
def test_an_exact_preconditioner_leaves_no_noise(n, decades, scale, complex_):
    Q = torch.linalg.qr(random(n, n, dtype=torch.complex128 if complex_ else torch.float64)).Q
    K = (Q * (scale * torch.logspace(-decades, 0, n, dtype=torch.float64))) @ Q.mH
    value, found = both(K, samples=2, seed=0)
    assert value.item() == pytest.approx(torch.logdet(K).real.item(), abs=1e-5)
    assert off(found * scale, K.inverse() * scale) < 1e-5


@pytest.mark.parametrize(
    ("shift", "scale", "single"),
    [(0.05, 1, True), (0.5, 1e-24, True), (1e-3, 1, False), (1, 1e45, False), (1, 1e-45, False)],
)
def test_a_large_gradient_is_in_single_precision_only_if_that_loses_nothing(shift, scale, single):
    """The same probes in double precision are the reference, and a closed form is the truth."""
    A = grid_laplacian(182).tocsr()
    A.setdiag(A.diagonal() + shift)
    A *= scale
    K = torch.sparse_csr_tensor(*map(torch.tensor, (A.indptr, A.indices, A.data)), A.shape)
    (value, gradient), (exact, reference) = (
        both(K, samples=4, seed=0, dtype=dtype) for dtype in (None, "float64")
    )
    assert (value != exact) == single
    assert off(value, exact) < 1e-6
    assert off(gradient.values(), reference.values()) < 1e-5
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 183) / 183)
    eigenvalues = scale * (line[:, None] + line + shift)
    deviation = np.sqrt((eigenvalues**-2.0).sum() / 4)  # bounds that of the mean of four probes
    trace = gradient.values()[A.tocoo().row == A.indices].sum()
    assert abs(trace - (1 / eigenvalues).sum()) < 4 * deviation


@pytest.mark.parametrize("scale", [1e-44, 1e-100])
def test_single_precision_on_request_gives_way_to_rows_beyond_its_range(scale):
    K = torch.block_diag(grid(8, 1), scale * grid(8, 1)).to_sparse_csr()
    found, expected = (both(K, samples=4, seed=0, dtype=d)[1] for d in ("float32", "float64"))
    torch.testing.assert_close(found.values(), expected.values(), rtol=1e-9, atol=0)
