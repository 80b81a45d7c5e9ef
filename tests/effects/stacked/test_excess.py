import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fanova_jax.effects.stacked.excess import uncoupled


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(1, 9)), min_size=4, max_size=9))
def test_each_matrix_is_its_diagonal_and_its_excess_and_the_coarse_terms_have_none(subjects):
    group, visits = np.array(subjects).T
    members = np.equal.outer(group, np.unique(group)) * 1.0
    centred = members - members.mean(axis=1, keepdims=True)
    matrices = [np.ones((len(group),) * 2), *[centred @ centred.T] * bool(centred.any())]
    matrices += [np.eye(len(group)), np.diag(1 / visits)]
    turn, weights, excess = uncoupled(matrices)
    for matrix, diagonal, root in zip(matrices, weights.T, excess, strict=True):
        whole = np.diag(diagonal) + root @ root.T
        np.testing.assert_allclose(turn @ matrix @ turn.T, whole, atol=1e-8)
    assert (weights[:, -1] > 0).all() and (weights >= 0).all()
    assert not any(root.size for root in excess[:-2])


def test_two_groups_are_lowered_to_the_more_precise_one():
    mean, contrast = np.ones((2, 2)), np.array([[1.0, -1], [-1, 1]])
    turn, weights, excess = uncoupled([mean, contrast, np.diag([1 / 5, 1 / 15])])
    np.testing.assert_allclose(np.diag(weights[:, -1]), turn @ turn.T / 15, atol=1e-12)
    assert excess[-1].shape == (2, 1)
