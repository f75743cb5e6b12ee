"""The covariances that GPyTorch's models make, against their dense matrices."""

import pytest

from mubtrace_gpu._plan.switch import restricted

torch = pytest.importorskip("torch")
pytest.importorskip("linear_operator")
gp = pytest.importorskip("gpytorch")
from test_logdet import off, random  # noqa: E402
from test_structures import by_dense_algebra  # noqa: E402

from mubtrace_gpu.torch import inv_quad_logdet  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:(Sparse |TypedStorage|torch.sparse):UserWarning")
kernels, Gaussian = gp.kernels, gp.likelihoods.GaussianLikelihood
# Each kernel comes with whether its structure gives the determinant.
KERNELS = {
    "matern": (lambda: kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=2)), False),
    "interpolated": (lambda: kernels.GridInterpolationKernel(kernels.RBFKernel(), 8, 2), False),
    "linear": (lambda: kernels.ScaleKernel(kernels.LinearKernel()), True),
    "features": (lambda: kernels.ScaleKernel(kernels.RFFKernel(10, 2)), True),
    "inducing": (
        lambda: kernels.InducingPointKernel(
            kernels.MaternKernel(), random(9, 2, seed=1), Gaussian()
        ),
        True,
    ),
    "multitask": (lambda: kernels.MultitaskKernel(kernels.RBFKernel(), 2), True),
}


@pytest.mark.parametrize("options", [{"method": "exact"}, {"samples": 32, "seed": 0}])
@pytest.mark.parametrize("name", KERNELS)
def test_both_terms_and_the_hyperparameters_gradients(name, options):
    torch.manual_seed(0)
    (make, structured), x = KERNELS[name], random(150, 2)
    kernel, likelihood = make().double(), Gaussian().double()
    normal, mean = gp.distributions.MultivariateNormal, x[:, 0]
    if name == "multitask":
        likelihood = gp.likelihoods.MultitaskGaussianLikelihood(2).double()
        normal, mean = gp.distributions.MultitaskMultivariateNormal, x
    parameters, y = [*kernel.parameters(), *likelihood.parameters()], random(mean.numel(), seed=2)

    def results(function):
        terms = function(likelihood(normal(mean, kernel(x))).lazy_covariance_matrix, y)
        for term in terms:
            slopes = torch.autograd.grad(term, parameters, retain_graph=True, allow_unused=True)
            yield term.detach(), torch.cat([x.flatten() for x in slopes if x is not None])

    with restricted() as seen:
        quad, value = results(lambda K, y: inv_quad_logdet(K, y, **options))
    assert bool(seen.taken) != structured
    true_quad, true_value = results(by_dense_algebra)
    sampled = "samples" in options and not structured
    assert all(error < 1e-7 for error in map(off, quad, true_quad))
    assert all(error < (1e-2 if sampled else 1e-9) for error in map(off, value, true_value))
