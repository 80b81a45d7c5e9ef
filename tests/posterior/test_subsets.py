import numpy as np
import pytest

import fanova_jax as fj
from fanova_jax.design.layout import build_layout
from fanova_jax.display.report import page
from fanova_jax.posterior.subsets import at_few_sites, rows_at_few_sites
from fanova_jax.posterior.summary import Posterior
from tests.effects.gaussian.test_visits import visits
from tests.effects.spread.made import curves

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")


@pytest.fixture(scope="module")
def fit():
    model = fj.Anova("y ~ g", curves((6, 6), effect=2), over="x", unit="rep")
    return model.fit(draws=50, progress=False)


def test_sparse_visits_are_thinned_by_whole_people():
    layout = build_layout("y ~ g", visits(500), over="t", unit="person")
    kept = rows_at_few_sites(layout, 400)
    assert 300 < kept.sum() < 500
    assert not set(layout.row_unit[kept]) & set(layout.row_unit[~kept])


def test_at_few_sites_every_summary_is_that_of_the_whole_there(fit):
    few = Posterior(at_few_sites(fit.draws, 5))
    x = few.layout.sites[:, 0]
    assert len(x) == 5 and (x[[0, -1]] == fit.layout.sites[[0, -1], 0]).all()
    for name in ("g", "residual"):
        np.testing.assert_allclose(few.finite_sd(name), fit.finite_sd(name).sel(x=x))


def test_a_report_says_which_figures_are_of_fewer_sites(fit, monkeypatch):
    def words(key):
        return [getattr(block, "text", "") for block in page.standard_sections(fit)[key].blocks]

    assert "are of" not in "".join(words("cells"))
    monkeypatch.setattr(page, "MANY_SITES", 7)
    monkeypatch.setattr(page, "SKETCHED_SITES", 5)
    sentence = f"are of 5 of the {len(fit.layout.sites)} sites"
    assert sentence in words("cells")[0] and sentence in words("variation")[0]
    assert sentence not in "".join(words("effects"))
    assert page.render_report(fit).count("<figure>") > 5
