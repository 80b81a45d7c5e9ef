import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.special import gamma, kv

from fanova_jax.kernels import Matern
from tests.textbook import derivative, matern

pytestmark = pytest.mark.usefixtures("x64")

DISTANCES = np.concatenate([[0.0], np.geomspace(1e-18, 1e3, 600)])


@jax.jit
def with_derivatives(nu, length):
    def covariance(parameters):
        return Matern(parameters[0], 1.0, parameters[1])([0.0], DISTANCES)[0]

    at = jnp.stack([nu, length])
    return covariance(at), *jax.jacfwd(covariance)(at).T


@given(nu=st.floats(0.2, 8.0), length=st.floats(0.1, 10.0))
@example(nu=0.2, length=1.0)
@example(nu=1.0, length=1.0)
@example(nu=8.0, length=1.0)
def test_matern_and_its_derivatives_match_scipy(nu, length):
    value, by_order, by_length = with_derivatives(nu, length)
    s = np.sqrt(2 * nu) * DISTANCES[1:] / length
    exact_by_length = 2 ** (1 - nu) / gamma(nu) * s ** (nu + 1) * kv(nu - 1, s) / length
    exact_by_order = derivative(lambda order: matern(DISTANCES, order, 1.0, length), nu)
    np.testing.assert_allclose(value, matern(DISTANCES, nu, 1.0, length), rtol=0, atol=1e-10)
    np.testing.assert_allclose(by_length, [0, *exact_by_length], rtol=0, atol=1e-8)
    np.testing.assert_allclose(by_order, exact_by_order, rtol=0, atol=1e-8)


@pytest.mark.parametrize("nu", [0.05, 0.2, 0.5, 1.5, 2, 2.5, 8.0, 12.0])
def test_a_fixed_order_matches_scipy(nu):
    value = jax.jit(lambda: Matern(nu, 2.0, 0.7)([0.0], DISTANCES)[0])()
    np.testing.assert_allclose(value, matern(DISTANCES, nu, 2.0, 0.7), rtol=0, atol=1e-9)


def test_a_huge_order_is_the_squared_exponential():
    np.testing.assert_allclose(
        with_derivatives(1e6, 1.0)[0], np.exp(-(DISTANCES**2) / 2), atol=1e-6
    )


def test_a_parameter_that_is_not_a_number_shows_in_the_result():
    assert np.isnan(with_derivatives(np.nan, 1.0)[0][1:]).all()
    assert np.isnan(with_derivatives(1.2, np.nan)[0][1:]).all()


def test_double_precision_works_while_a_single_precision_program_lives():
    def slope():
        return jax.jit(jax.grad(lambda nu: Matern(nu, 1.0, 1.0)([0.0], [0.7])[0, 0]))

    with jax.enable_x64(False):
        single = slope()
        rough = float(single(1.2))
    expected = (matern(0.7, 1.2001, 1.0, 1.0) - matern(0.7, 1.1999, 1.0, 1.0)) / 2e-4
    assert slope()(1.2) == pytest.approx(expected, abs=1e-8)
    assert rough == pytest.approx(expected, abs=1e-3)


@jax.jit
def of_few(nu, distances):
    return jax.jvp(
        lambda nu: Matern(nu, 1.0, 1.0)([0.0], distances)[0], (nu,), (jnp.ones_like(nu),)
    )


@given(nu=st.floats(0.05, 20.0), least=st.floats(-8.0, 0.0))
@example(nu=0.05, least=-8.0)
@example(nu=1.0, least=-8.0)
def test_a_few_entries_need_no_table_and_match_scipy(nu, least):
    distances = np.append(0.0, np.logspace(least, 3, 40))
    value, by_order = of_few(nu, distances)
    np.testing.assert_allclose(value, matern(distances, nu, 1.0, 1.0), rtol=0, atol=1e-10)
    exact = derivative(lambda order: matern(distances, order, 1.0, 1.0), nu)
    np.testing.assert_allclose(by_order, exact, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("nu", "error"), [(0.05, 1e-5), (0.4, 1e-5), (1.0, 1e-10), (3.0, 1e-10)])
def test_sites_that_differ_by_rounding_alone_cost_few_entries_little(nu, error):
    distances = np.append(0.0, np.logspace(-18, 3, 40))
    expected = matern(distances, nu, 1.0, 1.0)
    np.testing.assert_allclose(of_few(nu, distances)[0], expected, rtol=0, atol=error)


def test_few_entries_of_a_huge_order_or_of_no_number():
    distances = np.linspace(0, 4, 41)
    np.testing.assert_allclose(of_few(1e6, distances)[0], np.exp(-(distances**2) / 2), atol=1e-6)
    assert np.isnan(of_few(np.nan, distances)[0][1:]).all()
