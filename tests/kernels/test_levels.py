import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fanova_jax import InputError
from fanova_jax.kernels import (
    AR1,
    Correlated,
    Independent,
    Kronecker,
    Only,
    Projection,
    Reference,
    SumToZero,
)
from fanova_jax.kernels.parameters import bind, free_parameters

C = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 1.5]])
CENTRE, DROP_B = np.eye(3) - 1 / 3, np.diag([1.0, 0, 1])
WEIGHTS = np.array([[1.0, 1], [1, 2], [1, 3], [1, 5]])
ABC, TIMES = ["a", "b", "c"], np.array([4, 1, 2, 7])
LAGS = np.abs(np.subtract.outer(TIMES, TIMES))
DATES = pd.Timestamp("2020-02-27") + pd.to_timedelta(TIMES, "D")


@pytest.mark.parametrize(
    ("kernel", "levels", "expected"),
    [
        (SumToZero(), ABC, CENTRE),
        (SumToZero(), 1, np.zeros((1, 1))),
        (Independent(), 3, np.eye(3)),
        (Reference("b"), ABC, DROP_B),
        (Reference(1), ["0", "1", "2"], DROP_B),
        (Only("b"), ABC, np.eye(3) - DROP_B),
        (Projection([1, 1, 1]), 3, CENTRE),
        (Projection(WEIGHTS), 4, np.eye(4) - WEIGHTS @ np.linalg.pinv(WEIGHTS)),
        (Projection(WEIGHTS.T), 4, np.eye(4) - WEIGHTS @ np.linalg.pinv(WEIGHTS)),
        (Correlated(C), 3, CENTRE @ C @ CENTRE),
        (Correlated(C, Reference("b")), ABC, DROP_B @ C @ DROP_B),
        (Correlated(C, Independent()), 3, C),
        (Correlated(np.ones((3, 3)), Independent()), 3, np.ones((3, 3))),
        (Correlated(pd.DataFrame(C, ABC, ABC), Independent()), ABC[::-1], C[::-1, ::-1]),
        (AR1(rho=-0.6), TIMES, (-0.6) ** LAGS),
        (AR1(rho=0.0), TIMES, np.eye(4)),
        (AR1(rho=0.6), TIMES / 4, 0.6 ** (LAGS / 4)),
        (AR1(rho=0.6), DATES.to_numpy(), 0.6**LAGS),
        (AR1(rho=0.6), list(DATES), 0.6**LAGS),
        (Kronecker(SumToZero(), Reference(1)), (3, 3), np.kron(CENTRE, DROP_B)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_roots_are_thin_and_give_the_textbook_matrix(kernel, levels, expected):
    np.testing.assert_allclose(kernel(levels), expected, atol=1e-12)
    thin = (len(expected), np.linalg.matrix_rank(expected, tol=1e-10))
    assert kernel.root(levels).shape == kernel.on(levels).shape == thin


@given(st.lists(st.integers(2, 5), min_size=1, max_size=3))
def test_every_margin_of_an_interaction_sums_to_zero(counts):
    root = Kronecker(*[SumToZero()] * len(counts)).root(counts)
    np.testing.assert_allclose(root.T @ root, np.eye(np.prod(np.array(counts) - 1)), atol=1e-12)
    for axis in range(len(counts)):
        np.testing.assert_allclose(root.reshape(*counts, -1).sum(axis), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("prior", "value"), [(None, C), (dist.LKJCholesky, np.linalg.cholesky(C))], ids=["LKJ", "root"]
)
def test_a_sampled_correlation_is_projected(prior, value):
    root = Correlated(prior and prior(3, 2.0)).on(3)
    matrix = bind(root, dict.fromkeys(free_parameters(root), value)).matrix()
    np.testing.assert_allclose(matrix @ matrix.T, CENTRE @ C @ CENTRE, atol=1e-12)


def test_a_matrix_has_the_same_root_traced_or_not(x64):
    traced = jax.jit(lambda matrix: Correlated(matrix).root(3))(C)
    np.testing.assert_allclose(traced, Correlated(C).root(3), atol=1e-12)


def test_autoregression_has_the_right_gradient_at_zero(x64):
    slope = jax.jit(jax.grad(lambda rho: AR1(rho=rho)(TIMES).sum()))(0.0)
    assert slope == pytest.approx((LAGS == 1).sum())


@pytest.mark.parametrize(("times", "lowest"), [([1, 2, 5], -1), ([0.5, 1, 2], 0), ([0, 30], 0)])
def test_the_default_autocorrelation_is_negative_only_for_unit_steps(times, lowest):
    support = free_parameters(AR1().on(times))["rho"].prior.support
    assert (support.lower_bound, support.upper_bound) == (lowest, 1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Reference("z")(ABC), "The levels are a, b, c"),
        (lambda: Projection([1, 1])(3), "each of the 3 levels"),
        (lambda: Correlated(C)(4), "4 × 4"),
        (lambda: Correlated(-C)(3), "positive semidefinite"),
        (lambda: Correlated(C, "sum"), "constraint must be"),
        (lambda: AR1(0.5), r"AR1\(rho="),
        (lambda: AR1(rho=1.5), "between −1 and 1"),
        (lambda: AR1(rho=np.nan), "between −1 and 1"),
        (lambda: AR1(rho=dist.Normal()), "between −1 and 1"),
        (lambda: AR1(rho=-0.5)([0, 0.5]), "whole steps"),
        (lambda: AR1(rho=0.5)([1, 1]), "two levels at one time"),
        (lambda: AR1(rho=0.5)([1, np.nan]), "no time"),
        (lambda: AR1(rho=0.5)(ABC), "numbers or dates"),
        (lambda: AR1()(3), "no value for rho"),
        (lambda: Kronecker(SumToZero(), SumToZero())(3), "2 factors"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_times_too_close_for_the_default_correlation_are_refused():
    with pytest.raises(InputError, match="finer unit"):
        AR1().on(np.arange("2020-01-01T00:00", "2020-01-01T00:04", dtype="datetime64[m]"))
