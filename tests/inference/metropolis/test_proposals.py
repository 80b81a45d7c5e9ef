import jax
import numpy as np

from fanova_jax.inference.metropolis.proposals import Proposal, fitted_proposal

MASKS = np.array([[True, True, True, False], [False, False, False, True]])


def curved(random, count):
    """A thin curved sheet in the first block, which the second block shifts."""
    wide, middle, thin, other = random.normal(size=(4, count))
    return np.column_stack([2 * wide + 3 * other, middle, 0.2 * wide * middle + 0.03 * thin, other])


def test_independence_moves_have_the_density_that_the_sampler_uses_and_fit_a_curved_sheet(x64):
    random, count = np.random.default_rng(0), 40_000
    proposal = fitted_proposal(MASKS, curved(random, 1500), np.eye(4))
    blocks, ones = np.zeros(1, int), np.ones(1)
    [errors] = proposal.moves(blocks, ones, ones, random.normal(size=(1, count, 15))).shift
    log_density = jax.vmap(Proposal.log_density, (None, None, 0))(proposal, 0, errors)
    wide, middle = errors[:, 0] / 2, errors[:, 1]
    thin = (errors[:, 2] - 0.2 * wide * middle) / 0.03
    weights = np.exp(-(wide**2 + middle**2 + thin**2) / 2 - log_density)
    squares = np.average(np.square([wide, middle, thin]), axis=1, weights=weights)
    np.testing.assert_allclose(squares, 1, atol=0.04)
    assert weights.sum() ** 2 / (weights**2).sum() > 0.75 * count


def test_numpy_and_compiled_code_make_the_same_moves(x64):
    random = np.random.default_rng(0)
    proposal = fitted_proposal(MASKS, curved(random, 1500), np.eye(4))
    assert proposal.mixtures.shear.quadratic.any()
    given = np.array([0, 1, 0]), np.full(3, 0.6), np.ones(3), random.normal(size=(3, 20, 15))
    compiled = jax.jit(Proposal.moves)(proposal, *given)
    for ours, theirs in zip(proposal.moves(*given), compiled, strict=True):
        assert isinstance(ours, np.ndarray)
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def test_the_long_tail_of_a_scale_that_may_be_zero_is_proposed_often_enough():
    """The log of a half-normal scale has the density exp(u − exp(2u) / 2), and the mean −0.635."""
    random, masks = np.random.default_rng(0), np.ones((1, 3), bool)
    draws = random.normal(size=(600, 3))
    draws[:, 0] = np.log(abs(draws[:, 0]))
    proposal = fitted_proposal(masks, draws, np.eye(3))
    blocks, ones = np.zeros(1, int), np.ones(1)
    [errors] = proposal.moves(blocks, ones, ones, random.normal(size=(1, 40_000, 14))).shift

    def weights(at):
        truth = at[:, 0] - np.exp(2 * at[:, 0]) / 2 - (at[:, 1:] ** 2).sum(axis=1) / 2
        return np.exp(truth - proposal.of(blocks[0]).log_factors(at)[0])

    assert abs(np.average(errors[:, 0], weights=weights(errors)) + 0.635) < 0.02
    assert weights(np.outer([-4, -6, -8], [1, 0, 0])).max() < 1.5 * weights(errors).mean()
