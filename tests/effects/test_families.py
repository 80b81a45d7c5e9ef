import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

import fanova_jax as fj
from fanova_jax.effects.families import as_family
from tests.releases.cases import anova, curves

Y, TRIALS = np.array([0.0, 1, 4, 9]), np.full(4, 9.0)


def zero_inflated(eta, share):
    return np.log(share * (Y == 0) + (1 - share) * scipy.stats.poisson.pmf(Y, np.exp(eta)))


def negative_binomial(eta, dispersion):
    size = dispersion**-2
    return scipy.stats.nbinom.logpmf(Y, size, size / (size + np.exp(eta)))


def beta_binomial(eta, correlation):
    size, share = 1 / correlation - 1, scipy.special.expit(eta)
    return scipy.stats.betabinom.logpmf(Y, 9, size * share, size * (1 - share))


KNOWN = [
    (lambda correlation: fj.BetaBinomial(9, correlation), beta_binomial),
    (lambda _: fj.Poisson(), lambda eta, _: scipy.stats.poisson.logpmf(Y, np.exp(eta))),
    (fj.NegativeBinomial, negative_binomial),
    (fj.ZeroInflatedPoisson, zero_inflated),
    (
        lambda _: fj.Binomial(9),
        lambda eta, _: scipy.stats.binom.logpmf(Y, 9, scipy.special.expit(eta)),
    ),
]


@pytest.mark.parametrize(("family", "textbook"), KNOWN)
def test_likelihoods_are_scipys_up_to_a_constant(family, textbook, x64):
    points = [(np.full(4, -0.4), 0.3), (np.full(4, 1.7), 0.6), (np.full(4, 1.0), 0.002)]
    gaps = [family(v).log_likelihood(Y, eta, TRIALS) - textbook(eta, v) for eta, v in points]
    np.testing.assert_allclose(gaps[1:], [gaps[0]] * 2, atol=1e-8)
    eta, value = points[0]
    whole = jax.jit(lambda eta: family(value).distribution(eta, TRIALS).log_prob(Y))(eta)
    np.testing.assert_allclose(whole, textbook(eta, value), atol=1e-6)


def test_a_vanishing_dispersion_is_poisson(x64):
    eta = np.full(4, 1.2)
    found = fj.NegativeBinomial(1e-9).log_likelihood(Y, eta, TRIALS)
    np.testing.assert_allclose(found, Y * eta - np.exp(eta), atol=1e-9)


def test_a_vanishing_correlation_is_binomial(x64):
    eta = np.array([-30.0, -1.0, 0.5, 8.0])
    found = fj.BetaBinomial(9, 1e-30).log_likelihood(Y, eta, TRIALS)
    np.testing.assert_allclose(found, fj.Binomial(9).log_likelihood(Y, eta, TRIALS), atol=1e-9)


def test_single_trials_show_no_correlation():
    table = curves().assign(hit=lambda rows: rows["count"] % 2)
    with pytest.raises(fj.InputError, match="'hit' is a single trial.*BetaBinomial.trials="):
        anova("hit ~ a * b", table, family="betabinomial")
    with pytest.raises(fj.InputError, match="correlation is a number below 1"):
        fj.BetaBinomial(9, 1.0)


def test_the_remedy_names_a_family_that_the_package_has():
    class Mine(fj.Binomial):
        pass

    with pytest.raises(fj.InputError, match=r"family=fj\.Binomial\(trials="):
        anova("count ~ a * b", curves(), family=Mine(1))


@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
def test_a_beta_binomial_fit_with_groups_opens_as_it_was_saved(tmp_path):
    model = anova(
        "count ~ a", curves(3), unit=["b", "plot"], family=fj.BetaBinomial("n"), variance="a"
    )
    fit = model.fit(chains=2, draws=20, warmup=20, progress=False)
    fit.save(tmp_path / "fit.nc")
    again = fj.load(tmp_path / "fit.nc")
    assert isinstance(again.model.family, fj.BetaBinomial)
    assert again.hyperparameters.identical(fit.hyperparameters)
    assert again.spread().identical(fit.spread())
    assert again.checks().equals(fit.checks())


def test_an_unknown_family_lists_the_known():
    with pytest.raises(fj.InputError, match="gaussian, student, poisson, negbin, zip, binomial"):
        as_family("gamma")
