import equinox as eqx
import jax
import numpy as np
import pytest

from fanova_jax import InputError
from fanova_jax.kernels import Constant, Matern, Separable, SquaredExponential, White
from fanova_jax.posterior.diagnostics.approximation import spectral_remarks
from fanova_jax.solvers.spectral import FourierPlan, SinePlan, Spectral
from tests import textbook

GRID = np.indices((7, 6)).reshape(2, -1).T * [1.0, 0.8]
SCATTERED = np.random.default_rng(0).uniform(0, 6, (20, 2))


@eqx.filter_jit
def covariance(plan, kernel):
    root = plan.square_root(kernel)
    root = root.apply(jax.numpy.eye(root.white_size))
    return root.T @ root


@pytest.mark.parametrize(
    ("sites", "kind"),
    [
        (GRID, FourierPlan),
        (np.delete(GRID, [3, 20], 0), FourierPlan),
        (SCATTERED, SinePlan),
    ],
)
def test_the_covariance_is_the_kernels(sites, kind, x64):
    kernel = SquaredExponential(1.3, 1.8) + Constant(0.5)
    plan = Spectral(padding=1.5 if kind is FourierPlan else 0.8).prepare(sites, [kernel])
    expected = 1.3**2 * np.exp(-(textbook.distances(sites, sites) ** 2) / (2 * 1.8**2)) + 0.25
    assert isinstance(plan, kind)
    np.testing.assert_allclose(covariance(plan, kernel), expected, atol=2e-4)


def test_an_underflowing_spectrum_has_finite_gradients(x64):
    plan = Spectral().prepare(GRID, [])

    def total(length):
        return covariance(plan, SquaredExponential(1.0, length)).sum()

    assert 0 < jax.grad(total)(500.0) < np.inf


@pytest.mark.parametrize(
    ("padding", "length", "fault"),
    [(1.5, 2.0, None), (0.1, 3.0, "padding"), (1.5, 0.3, "resolution")],
)
def test_too_little_padding_or_resolution_is_a_doubt(padding, length, fault, x64):
    plan = Spectral(padding).prepare(GRID, [])
    _, doubts = spectral_remarks(
        Spectral(padding), plan, {"mean": Matern(1.5, 1.0, length)}, {}, GRID
    )
    assert [doubt.split()[3] for doubt in doubts] == ([fault] if fault else [])


@pytest.mark.parametrize("sites", [GRID, SCATTERED], ids=["lattice", "scattered"])
def test_white_noise_on_one_axis_is_refused(sites):
    kernel = Separable(Matern(1.5, 1.0, 1.0), White(1.0))
    with pytest.raises(InputError, match="cannot hold White"):
        Spectral().prepare(sites, [kernel]).square_root(kernel)
