import numpy as np
import pandas as pd

import fanova_jax as fj
from tests.display.made import made_fit
from tests.posterior.questions.made import as_draws


def test_they_are_the_draws_quantiles_by_level():
    top = fj.peak(made_fit().marginal_mean("a", "b"))
    table = fj.intervals(top, 0.9)
    assert table.index.names == ["quantity", "a", "b"]
    expected = np.quantile(top["place"].sel(a="mid", b="wet"), [0.5, 0.05, 0.95])
    np.testing.assert_allclose(table.loc["place", "mid", "wet"].iloc[:3], expected)


def test_an_onset_that_never_comes_is_later_than_any_and_not_left_out():
    slopes = np.linspace(0, 1, 101)
    onset = fj.onset(as_draws(np.outer(slopes, [0, 10]), [0, 10]), 2)
    row = fj.intervals(onset).loc["onset"]
    assert row["median"] == 4 and np.isnan(row["upper"]) and row["never"] == 20 / 101
    later = fj.intervals(onset - onset.roll(draw=10)).loc["onset"]
    assert later["missing"] == 30 / 101 and "never" not in later and np.isfinite(later["upper"])


def test_dates_stay_dates():
    place = fj.peak(made_fit("dates").effect("mean"))["place"]
    expected = pd.Series(place.to_numpy().ravel()).quantile(0.975)
    assert abs(fj.intervals(place)["upper"].iloc[0] - expected) < pd.Timedelta("1s")
