import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from fanova_jax.kernels.priors import usual_quantiles

SHARES = np.array([0.01, 0.3, 0.5, 0.999])
LOG_NORMAL = dist.LogNormal(0.5, 2.0)


@pytest.mark.parametrize(
    ("prior", "known"),
    [
        (dist.HalfNormal(3.0), stats.halfnorm(scale=3)),
        (LOG_NORMAL, stats.lognorm(2, scale=np.exp(0.5))),
        (
            dist.TransformedDistribution(LOG_NORMAL, dist.transforms.AffineTransform(0.25, 4.0)),
            stats.lognorm(2, loc=0.25, scale=4 * np.exp(0.5)),
        ),
    ],
)
def test_the_usual_quantiles_are_scipys(prior, known):
    np.testing.assert_allclose(usual_quantiles(prior, SHARES), known.ppf(SHARES))


def test_other_families_have_none():
    assert usual_quantiles(dist.Gamma(2.0), SHARES) is None
