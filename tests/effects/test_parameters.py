import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from fanova_jax.effects.parameters import ParameterSpace, VarianceSums
from fanova_jax.kernels.parameters import resolve

NAMES = "a.level", "a.length", "a.noise", "a.scale", "b.level", "b.scale"
SPACE = ParameterSpace.of([resolve(name, p := dist.HalfNormal(), p, 1.0) for name in NAMES])
SUMS = VarianceSums.of(SPACE, [name for name in NAMES if name != "a.length"])
POSITION = np.array([0.3, 5.0, 1.2, -4.0, -0.7, 0.1])


def test_a_sampler_sees_each_sets_total_and_the_ratios_of_its_parts():
    logs, _ = SUMS.to_logs(POSITION)
    level, other, noise, scale, second_level, second_scale = np.exp(logs)
    seen = [
        np.arcsinh(np.log(level / np.hypot(scale, noise))),
        np.log(other),
        np.arcsinh(np.log(noise / scale)),
        np.log(np.linalg.norm([level, scale, noise])),
        np.arcsinh(np.log(second_level / second_scale)),
        np.log(np.hypot(second_level, second_scale)),
    ]
    np.testing.assert_allclose(seen, POSITION)
    np.testing.assert_allclose(SUMS.from_logs(logs), POSITION)


def test_the_sums_log_jacobian_is_that_of_their_map(x64):
    to_logs = SUMS.to_logs
    jacobian = jax.jit(jax.jacfwd(lambda position: to_logs(position)[0]))(POSITION)
    np.testing.assert_allclose(to_logs(POSITION)[1], np.linalg.slogdet(jacobian)[1])


def space_of(*priors):
    return ParameterSpace.of([resolve(f"p{i}", p, p, 2.0) for i, p in enumerate(priors)])


@pytest.mark.parametrize("guesses", [{}, {"p0": 0.1, "p2": 7.0}, {"p1": -1.0, "p2": 0.5}])
def test_the_usual_start_is_the_general_one(guesses, x64):
    shift = dist.transforms.AffineTransform(0.5, 1.0)
    shifted = dist.TransformedDistribution(dist.LogNormal(0.0, 1.0), shift)
    space = space_of(dist.HalfNormal(3.0), dist.LogNormal(1.0, 2.0), shifted)
    np.testing.assert_allclose(space.usual_start(guesses), space.start(guesses))


def test_a_prior_with_two_bounds_has_no_usual_start(x64):
    assert space_of(dist.HalfNormal(3.0), dist.Uniform(0.0, 5.0)).usual_start({}) is None
