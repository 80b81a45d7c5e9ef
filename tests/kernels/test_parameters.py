import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform

from fanova_jax import InputError
from fanova_jax.kernels import Constant, Matern, Separable, Wendland, White
from fanova_jax.kernels.parameters import bind, free_parameters, qualify

SITES = np.array([[0.0, 0.0], [30.0, 40.0]])


def unknowns(kernel, sites=SITES, spread=2.0):
    return free_parameters(qualify(kernel.resolved(sites, spread), "f"))


@pytest.mark.parametrize(
    ("kernel", "names"),
    [
        (Matern(None) + White(), "nu scale length noise"),
        (Matern(length=3) + Wendland(), "scale_1 scale_2 length"),
        (Separable(Matern(), Matern()), "scale length_1 length_2"),
        (Matern(length=1) * Constant(dist.Exponential()), "scale"),
        (Matern(length=1) * (Constant() + Matern(length=2)), "scale_1 scale_2"),
        (Matern(1.5, 1, 1), ""),
    ],
)
def test_unknowns_get_distinct_names(kernel, names):
    assert list(unknowns(kernel)) == [f"f.{name}" for name in names.split()]


def test_default_priors_follow_the_units():
    free = unknowns(Matern(), 1000 * SITES, spread=7.0)
    assert free["f.scale"].prior.scale == 7.0
    assert np.exp(free["f.length"].prior.loc) == pytest.approx(50_000 / 4)
    per_axis = unknowns(Matern(length=[None, None]))["f.length"].prior
    np.testing.assert_allclose(np.exp(per_axis.loc), [7.5, 10.0])


def test_resolving_twice_changes_nothing():
    once = (Matern(None) + White()).resolved(SITES, 2.0)
    assert str(once.resolved(10 * SITES, 5.0)) == str(once)


def test_binding_gives_a_fixed_kernel():
    kernel = qualify((Matern() + White()).resolved(SITES, 1.0), "f")
    bound = bind(kernel, {"f.scale": 2.0, "f.length": 3.0, "f.noise": 0.5})
    assert str(bound) == "Matern(nu=1.5, scale=2, length=3) + White(scale=0.5)"


def test_a_stretched_prior_keeps_its_bounds():
    def stretched(low):
        return dist.TransformedDistribution(dist.Beta(5.0, 20.0), AffineTransform(low, 3.5))

    support = unknowns(Matern(stretched(0.25)))["f.nu"].prior.support
    assert (support.lower_bound, support.upper_bound) == (0.25, 3.75)
    with pytest.raises(InputError, match="allows negative"):
        Matern(stretched(-1.0))


def test_a_prior_may_have_traced_bounds():
    def upper_bound(low):
        return unknowns(Matern(length=dist.Uniform(low, 2 * low)))["f.length"].prior.high

    assert jax.jit(upper_bound)(2.0) == 4.0


@pytest.mark.parametrize("base", [dist.HalfNormal(1.0), dist.LogNormal(0.0, 1.0)])
def test_a_shifted_prior_keeps_its_floor_inside_a_compiled_program(base):
    shifted = dist.TransformedDistribution(base, AffineTransform(0.5, 1.0))
    prior = unknowns(Matern(length=shifted))["f.length"].prior
    least = jax.jit(lambda traced: dist.biject_to(traced.support)(-50.0))(prior)
    assert least == pytest.approx(0.5) and prior.log_prob(0.8) == pytest.approx(base.log_prob(0.3))
    with pytest.raises(InputError, match="allows negative"):
        Matern(length=dist.TransformedDistribution(base, AffineTransform(0.5, -1.0)))
