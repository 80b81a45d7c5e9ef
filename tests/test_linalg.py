import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads

from fanova_jax import linalg
from tests.programs import batched_calls, calls

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)
SQUARES, COLUMNS = RANDOM.normal(size=(2, 3, 5, 5)), RANDOM.normal(size=(2, 3, 5, 4))


def definite(a):
    return a @ a.mT + np.eye(5)[(None,) * (a.ndim - 2)]


def triangle(a):
    return a + 4 * np.eye(5)[(None,) * (a.ndim - 2)]


def hartley_matrix(size):
    angles = 2 * np.pi * np.outer(range(size), range(size)) / size
    return (np.cos(angles) + np.sin(angles)) / np.sqrt(size)


# Ours and NumPy's, each of one square matrix and some columns.
CASES = {
    "cholesky": (
        lambda a, b: linalg.cholesky(definite(a)) @ b,
        lambda a, b: np.linalg.cholesky(definite(a)) @ b,
    ),
    "solve": (
        lambda a, b: linalg.solve_lower(triangle(a), b),
        lambda a, b: np.linalg.solve(np.tril(triangle(a)), b),
    ),
    "transposed, of a vector": (
        lambda a, b: linalg.solve_lower(triangle(a), b[..., 0], transposed=True),
        lambda a, b: np.linalg.solve(np.tril(triangle(a)).T, b[:, 0]),
    ),
    "cho_solve": (
        lambda a, b: linalg.cho_solve(linalg.cholesky(definite(a)), b),
        lambda a, b: np.linalg.solve(definite(a), b),
    ),
    "lu": (
        lambda a, b: linalg.LU.of(a).solve(b) + linalg.LU.of(a).log_determinant(),
        lambda a, b: np.linalg.solve(a, b) + np.linalg.slogdet(a)[1],
    ),
    "hartley": (
        lambda a, b: linalg.hartley(linalg.hartley(a) @ b),
        lambda a, b: a @ hartley_matrix(5) @ b @ hartley_matrix(4),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_however_the_batch_arises(name):
    ours, theirs = CASES[name]
    mapped = jax.jit(jax.vmap(jax.vmap(ours, (0, None)), (None, 0)))
    expected = [[theirs(a, b) for a in SQUARES[0]] for b in COLUMNS[0]]
    np.testing.assert_allclose(mapped(SQUARES[0], COLUMNS[0]), expected, atol=1e-12)
    check_grads(jax.jit(ours), (SQUARES[0, 0], COLUMNS[0, 0]), order=1)
    if name != "lu":
        pairs = zip(SQUARES.reshape(6, 5, 5), COLUMNS.reshape(6, 5, 4), strict=True)
        expected = np.array([theirs(*pair) for pair in pairs])
        found = jax.jit(ours)(SQUARES, COLUMNS)
        np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_a_cpu_gets_no_batch_and_a_gpu_gets_no_loop(name):
    curvature = jax.jit(jax.vmap(jax.hessian(lambda a, b: jnp.sin(CASES[name][0](a, b)).sum())))
    traced = curvature.trace(SQUARES[0], COLUMNS[0])
    text = traced.lower().as_text()
    assert calls(text) and not batched_calls(text)
    assert "stablehlo.while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_batch_would_be_seen():
    def plain(a):
        return jnp.linalg.cholesky(a), jnp.fft.rfft(a)

    found = batched_calls(jax.jit(plain).lower(SQUARES).as_text())
    assert sorted(count for _, count in found) == [6, 30]


def test_eigenvalues():
    values, vectors = jax.vmap(linalg.eigh)(definite(SQUARES[0]))
    np.testing.assert_allclose(values[1], scipy.linalg.eigvalsh(definite(SQUARES[0, 1])))
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, definite(SQUARES[0]))


def test_a_matrix_without_a_factor_spoils_no_other():
    lower = np.asarray(linalg.cholesky(np.stack([np.eye(2), -np.eye(2)])))
    assert np.array_equal(lower[0], np.eye(2)) and np.isnan(np.diag(lower[1])).all()


@pytest.mark.parametrize("name", ["cholesky", "solve", "transposed, of a vector", "cho_solve"])
def test_many_small_matrices_go_side_by_side_to_the_same_answer(name):
    ours, theirs = CASES[name]
    random = np.random.default_rng(1)
    squares, columns = (random.normal(size=(linalg.MANY, 5, width)) / 2 for width in (5, 4))
    assert not calls(jax.jit(ours).lower(squares, columns).as_text())
    expected = [theirs(*pair) for pair in zip(squares, columns, strict=True)]
    np.testing.assert_allclose(jax.jit(ours)(squares, columns), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(70, 5), (3, 5), (70, 14)])
def test_inverted_equals_numpy_in_any_units_and_has_a_gradient(shape, x64):
    random, (count, size) = np.random.default_rng(0), shape
    roots = random.normal(size=(count, size, 2 * size)) * np.geomspace(1e-6, 1e6, size)[:, None]
    matrices = roots @ roots.mT
    (inverse, total), expected = jax.jit(linalg.inverted)(matrices), np.linalg.inv(matrices)
    sd = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
    assert np.abs((inverse - expected) / sd[:, None] / sd[..., None]).max() < 1e-11
    assert total == pytest.approx(np.linalg.slogdet(matrices)[1].sum(), rel=1e-11)
    slope = jax.jit(jax.grad(lambda x: linalg.inverted(x * jnp.asarray(matrices))[1]))(2.0)
    assert slope == pytest.approx(count * size / 2)
