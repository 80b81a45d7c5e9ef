import numpy as np
import pytest

import fanova_jax as fj
from fanova_jax.effects import families
from fanova_jax.effects.families import draw_observations
from fanova_jax.effects.rng import fold, key_of
from fanova_jax.inference.runtime import computing


class OwnBinomial(fj.Binomial):
    """A user's family, which is drawn through its own distribution."""

    def distribution(self, predictor, trials):
        import numpyro.distributions as dist

        return dist.BernoulliLogits(predictor)


@pytest.mark.parametrize(
    "family",
    [
        fj.Poisson(),
        fj.NegativeBinomial(0.6),
        fj.ZeroInflatedPoisson(0.3),
        fj.Binomial(),
        fj.BetaBinomial(correlation=0.3),
        OwnBinomial(),
    ],
    ids=lambda given: type(given).__name__,
)
@pytest.mark.parametrize("number_of_keys", [1, 2])
def test_observations_have_their_familys_moments(family, number_of_keys):
    predictor, trials, count = np.array([-0.5, 1.5]), np.array([3, 8]), 8000
    with computing():
        keys = fold(key_of(0), np.arange(number_of_keys))
        drawn = draw_observations(family, {}, np.tile(predictor, (count, 1)), trials, keys)
        given = family.distribution(predictor, trials)
        mean, variance = np.asarray(given.mean), np.asarray(given.variance)
    assert np.abs((drawn.mean(axis=0) - mean) / np.sqrt(variance / count)).max() < 3.5
    assert drawn.var(axis=0) == pytest.approx(variance, rel=0.1)
    assert abs(np.corrcoef(drawn.T)[0, 1]) < 3.5 / np.sqrt(count)


@pytest.mark.parametrize(
    "family", [fj.Poisson(), fj.NegativeBinomial(0.6), fj.ZeroInflatedPoisson(0.3), fj.Binomial()]
)
def test_our_own_families_are_drawn_without_compiling(family, monkeypatch):
    """Every fit draws replicates for its checks, which would else cost it seconds."""
    monkeypatch.setattr(families, "for_each_draw", lambda *_: pytest.fail("it went through JAX"))
    drawn = draw_observations(family, {}, np.zeros((5, 2)), np.array([3, 8]), key_of(0))
    assert drawn.shape == (5, 2) and (drawn >= 0).all()
