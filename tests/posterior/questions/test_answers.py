import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from tests.display.made import made_fit
from tests.posterior.questions.made import monthly_fit, with_effect

FIT = made_fit()
LIMITS = ["median", "lower", "upper"]


def test_each_feature_is_what_its_function_gives():
    asked = {"peak": True, "trough": True, "steepest": True, "area": True, "onset": 1.0}
    table = FIT.ask(means="a", between=(2, 11), **asked).features().set_index(["feature", "curve"])
    table = table.rename(lambda name: "onset" if name.startswith("first") else name, level=0)
    means, between = FIT.marginal_mean("a"), {"between": (2, 11)}
    expected = {
        "area": fj.area(means, **between),
        "peak, height": fj.peak(means, **between)["height"],
        "trough, t": fj.peak(means, lowest=True, **between)["place"],
        "steepest rise, t": fj.peak(fj.derivative(means), **between)["place"],
        "onset": fj.onset(means, 1, **between),
    }
    for name, draws in expected.items():
        np.testing.assert_allclose(table.loc[name, LIMITS], fj.intervals(draws)[LIMITS])
    plain = FIT.layout.rows.query("a == 'mid' and 2 <= t <= 11").groupby("t")["y"].mean()
    assert table.loc[("area", "mid"), "raw"] == pytest.approx(np.trapezoid(plain))


def test_two_curves_are_compared_too_and_on_a_circle_the_short_way():
    draws = monthly_fit().draws
    waves = 100 * np.cos(2 * np.pi * (np.arange(1, 13) - np.array([[1.5], [11.5]])) / 12)
    table = with_effect(draws, "b", waves).ask(means="b", peak=True).features()
    gap = table.set_index(["feature", "curve"]).loc[("peak, t", "dry − wet"), "median"]
    assert gap == pytest.approx(2, abs=0.2)


def test_the_print_has_the_ranges_and_the_pairs():
    answers = FIT.ask(contrast=("a", "low", "high"), pairwise=["a", "b"], within=1)
    text, table = repr(answers), answers.pairs()
    assert "a: low minus high: " in text and "Pairs of a: 3 of 3 differ" in text
    assert table["factor"].tolist() == ["a", "a", "a", "b"]
    pd.testing.assert_frame_equal(
        table.iloc[:3, 1:], FIT.pairwise("a", within=1), check_dtype=False
    )
    assert all(where in " ".join(text.split()) for where in table["where"])
    assert repr(FIT.ask()) == ""


def test_a_contrast_is_that_of_the_pairs_though_another_factor_has_a_reference():
    values = FIT.effect("a:b").to_numpy()
    fit = with_effect(FIT.draws, "a:b", values - values[:, :, :, :1])
    [asked] = fit.ask(contrast=("a", "low", "mid")).functions
    assert asked.draws.mean() == pytest.approx(fit.pairwise("a")["mean"][0])
    assert "reference levels" in fit.plot_contrast("a", "low", "mid").get_suptitle()


def test_the_print_says_the_scale_and_the_way_to_the_level():
    fit = made_fit(family="poisson")
    text = repr(fit.ask(means="b", onset=-99))
    assert "(log y)" in text and "first falls to -99" in text and "averaged over" in text
    assert "first rises to" in repr(fit.ask(means="b", onset=-99, direction="up"))


def test_features_follow_the_pairs_and_onsets_that_may_not_come_are_not_compared():
    level = float(FIT.marginal_mean("a").max("t").median(["chain", "draw"]).max())
    table = FIT.ask(pairwise="a", area=True, onset=level).features()
    gaps = table[table["curve"].str.contains("−")].groupby("feature")["median"]
    assert gaps.size().tolist() == [3, 3] and gaps.count().tolist() == [3, 0]


def test_dates_are_printed_as_dates():
    text = repr(made_fit("dates").ask(means="b", peak=True, onset=99))
    assert "2020-0" in text and "dry − wet (days)" in text and "100% of draws never" in text


@pytest.mark.parametrize(
    ("questions", "words"),
    [
        ({"peaks": True}, "Did you mean 'peak'"),
        ({"contrast": ("a", "low")}, r"A contrast is \(factor, a, b\)"),
        ({"contrast": ("a", "low", "hi")}, "no level 'hi'"),
        ({"within": 1}, "`within` goes with `pairwise`"),
        ({"at": "b"}, "`at` goes with"),
        ({"between": (1, 2), "derivative": True}, "`between` goes with"),
        ({"between": (1, 20), "area": True}, "within the sites"),
        ({"onset": True}, "level to be reached"),
        ({"direction": "up"}, "`direction` goes with `onset`"),
    ],
)
def test_bad_questions_are_named(questions, words):
    with pytest.raises(fj.InputError, match=words):
        FIT.ask(**questions)


def test_maps_have_no_peak():
    with pytest.raises(fj.InputError, match="`peak` needs curves"):
        made_fit("grid").ask(peak=True)
