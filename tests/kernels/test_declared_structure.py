"""A solver takes a short cut only where the kernel declares the structure for it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import fanova_jax as fj
from fanova_jax.effects.batched import variances
from fanova_jax.kernels import Circle, Matern, White
from tests import textbook
from tests.effects.designs import table

SITES = np.arange(36.0)[:, None]
DATA = table({(0,): 2}, SITES)


class Swelling(fj.kernels.Kernel):
    """Its sd varies round the circle, though it has a `distance` as the stationary kernels do."""

    distance: Circle = eqx.field(static=True, default=Circle(36))

    def separation(self, first, second):
        return first[..., 0] + 0 * second[..., 0], second[..., 0] + 0 * first[..., 0]

    def at(self, separation):
        return swelling(*separation, jnp)

    def resolved(self, sites, spread):
        return self


class SwellingMatern(Matern):
    """It inherits from a kernel that does declare a ring."""

    separation, at = Swelling.separation, Swelling.at


def swelling(x, y, xp=np):
    chord = 2 * xp.abs(xp.sin(np.pi * (x - y) / 36))
    return (1.5 + xp.sin(np.pi * x / 18)) * (1.5 + xp.sin(np.pi * y / 18)) * xp.exp(-chord)


def model_with(kernel, **options):
    kernels = {"mean": kernel, "residual": White(0.5)}
    return fj.Anova(
        "y ~ 1", DATA, over="x", unit="rep", kernel=kernels, trend_prior=dist.Normal(), **options
    )


@pytest.mark.parametrize("kernel", [Swelling(), SwellingMatern(1.5, 1.0, 1.0, distance=Circle(36))])
def test_a_varying_sd_on_an_even_circle_gets_the_dense_likelihood(kernel):
    x = DATA["x"].to_numpy()
    covariance = 1 + swelling(x[:, None], x[None]) + 0.25 * np.eye(len(x))
    model = model_with(kernel)
    assert "FFT" not in str(model)
    assert model.log_marginal() == pytest.approx(textbook.log_density(DATA["y"], 0 * x, covariance))


def test_a_declared_ring_keeps_the_fft():
    assert "FFT" in str(model_with(Matern(1.5, 1.0, 5.0, distance=Circle(36))))


def test_a_changed_formula_loses_the_spectrum():
    with pytest.raises(fj.InputError, match="spectr"):
        model_with(SwellingMatern(1.5, 1.0, 1.0), solver="spectral").log_marginal()


def test_a_changed_formula_loses_the_closed_diagonal(x64):
    found = variances(SwellingMatern(1.5, 1.0, 1.0) + White(0.5), SITES, {}, 1)
    np.testing.assert_allclose(found, [swelling(SITES[:, 0], SITES[:, 0]) + 0.25])
