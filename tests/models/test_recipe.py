import json
from collections import Counter

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import shapely
from numpyro.distributions import constraints, transforms

from fanova_jax import InputError
from fanova_jax import kernels as k
from fanova_jax.models.recipe import UnsavableError, decode, decode_model, encode, own_classes
from fanova_jax.posterior.storage.packing import Packed
from fanova_jax.solvers.vecchia import Vecchia

MATRIX = np.array([[1.0, 0.3], [0.3, 1.0]])


def again(value):
    packed = encode(value)
    return decode(Packed(json.loads(json.dumps(packed.tree)), packed.arrays))


def stretched(domain):
    affine = transforms.AffineTransform(0.25, 3.5, domain=domain)
    return dist.TransformedDistribution(dist.Beta(5.0, 20.0), affine)


PRIORS = {
    "half-normal": lambda: dist.HalfNormal(jnp.asarray(0.1)),
    "log-normal": lambda: dist.LogNormal(0.1, 2.0),
    "inverse gamma": lambda: dist.InverseGamma(3.0, 0.7),
    "log-uniform": lambda: dist.LogUniform(0.1, 7.0),
    "truncated": lambda: dist.TruncatedNormal(1.0, 2.0, low=0.1),
    "two-sided": lambda: dist.TruncatedCauchy(1.0, 2.0, low=0.1, high=3.0),
    "folded": lambda: dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 2.0)),
    "stretched": lambda: stretched(constraints.unit_interval),
    "stretched interval": lambda: stretched(constraints.interval(0.0, 1.0)),
    "inverse": lambda: dist.TransformedDistribution(
        dist.Exponential(2.0), [transforms.ExpTransform().inv, transforms.SoftplusTransform()]
    ),
    "expanded": lambda: dist.Uniform(0.1, 2.0).expand([2]).to_event(1),
    "multivariate": lambda: dist.MultivariateNormal(np.array([0.1, 0.2]), MATRIX),
    "LKJ": lambda: dist.LKJ(2, 3.0),
}


@pytest.mark.parametrize("name", PRIORS)
def test_priors_keep_their_density_and_support(name, x64):
    prior = PRIORS[name]()
    copy = again(prior)
    point = MATRIX if name == "LKJ" else np.full(prior.shape(), 0.7)
    assert type(copy) is type(prior) and repr(copy.support) == repr(prior.support)
    assert copy.log_prob(point) == prior.log_prob(point) > -np.inf


def test_the_packages_settings():
    settings = {
        "a": k.Matern(nu=2, scale=dist.HalfNormal(0.3), distance=k.Circle(12)) + k.White(),
        "b": 2 * k.Separable(k.Wendland(length=3.0), k.SquaredExponential()),
        "c": k.Matern(length=np.array([1.0, 2.0])) * k.Matern(distance=k.Sphere()),
        ("a", 1): k.Kronecker(k.Reference("a/b"), k.Only(0), k.Independent()),
        2: [k.Correlated(MATRIX, k.SumToZero()), k.Projection([[1, 2]]), k.AR1("year", 0.5)],
        None: Vecchia(neighbours=7),
    }
    copy = again(settings)
    assert list(copy) == list(settings)
    assert eqx.tree_equal(list(copy.values()), list(settings.values()), typematch=True)


def test_a_polygon_keeps_every_digit():
    window = shapely.Point(1 / 3, 0).buffer(2).difference(shapely.box(0, 0, 0.1, 0.1))
    assert shapely.equals_exact(again({"plot": window})["plot"], window, tolerance=0)


def test_no_two_classes_share_a_tag():
    for package in ["kernels", "solvers", "effects"]:
        counts = Counter(cls.__name__ for cls in set(own_classes(package)))
        assert [name for name, count in counts.items() if count > 1] == []


def test_the_users_own_code_is_refused():
    class Matern(k.Matern):
        pass

    for value, name in [(k.White() + Matern(), "Matern"), ({"link": np.exp}, "exp")]:
        with pytest.raises(UnsavableError, match=f"uses {name},"):
            encode(value)


@pytest.mark.parametrize("name", ["load", "InputError", "os.getcwd", "__class__"])
def test_only_a_model_is_built(name):
    with pytest.raises(InputError, match="not one of the models"):
        decode_model(encode({"model": name, "arguments": {}}))
