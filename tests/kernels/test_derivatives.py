"""Derivatives in the points, as a model of a function's slopes needs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fanova_jax.kernels import Circle, Matern, SquaredExponential, Wendland
from tests import textbook

CURVATURES = [
    (SquaredExponential(1.0, 1.0), -1),
    (Matern(2.5, 1.0, 1.0), -5 / 3),
    (Matern(1.5, 1.0, 1.0), -3),
    (Matern(2.0, 1.0, 1.0), -2),
    (Wendland(scale=1.0, length=1.0), -20),
    (Matern(2.5, 3.0, 0.5), -5 / 3 * 36),
    (Matern(2.5, 1.0, 1.0) + SquaredExponential(1.0, 1.0), -8 / 3),
    (Matern(2.5, 1.0, 1.0, distance=Circle(7.0)), -5 / 3),
]


def curvature(kernel):
    return jax.jit(jax.vmap(jax.hessian(lambda x: kernel(x[None], jnp.zeros(1))[0, 0])))


@pytest.mark.parametrize(("kernel", "expected"), CURVATURES, ids=str)
def test_the_second_derivative_at_and_near_coincidence(kernel, expected, x64):
    np.testing.assert_allclose(curvature(kernel)(jnp.array([0.0, 1e-8])), expected, rtol=1e-5)


def test_each_axis_has_its_own_curvature(x64):
    kernel = Matern(2.0, 1.0, np.array([1.0, 2.0]))
    found = jax.jit(jax.hessian(lambda x: kernel(x[None], jnp.zeros((1, 2)))[0, 0]))(jnp.zeros(2))
    np.testing.assert_allclose(found, np.diag([-2, -0.5]), atol=1e-5)


@pytest.mark.parametrize("nu", [0.8, 2.0])
def test_apart_it_is_the_textbooks(nu, x64):
    x, step = np.array([0.3, 1.7]), 1e-4
    before, here, after = (textbook.matern(x + k * step, nu, 1.0, 1.0) for k in (-1, 0, 1))
    expected = (before - 2 * here + after) / step**2
    np.testing.assert_allclose(curvature(Matern(nu, 1.0, 1.0))(x), expected, rtol=1e-4)
