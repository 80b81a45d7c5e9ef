"""A response in log, log1p, sqrt or logit."""

import numpy as np
import pytest
from scipy import special

import fanova_jax as fj
from fanova_jax.design.transforms import TRANSFORMS
from tests import textbook
from tests.tiny import SETTINGS, all_draws, tiny_table

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
DATA = tiny_table().assign(y=lambda table: np.exp(table["y"] / 2))


def model_of(response, data=DATA, **options):
    return fj.Anova(f"{response} ~ g", data, over="t", unit="plot", **options)


@pytest.fixture(scope="module")
def fits():
    """Through the formula, and from a column that holds the logs."""
    models = model_of("log(y)"), model_of("y", DATA.assign(y=np.log(DATA["y"])))
    return [model.fit(**SETTINGS) for model in models]


@pytest.mark.parametrize(
    ("name", "function"),
    [("log", np.log), ("log1p", np.log1p), ("sqrt", np.sqrt), ("logit", special.logit)],
)
def test_each_has_its_inverse_and_slope(name, function):
    y, transform = np.linspace(0.1, 0.9, 36), TRANSFORMS[name]
    np.testing.assert_array_equal(
        model_of(f"{name}( `Y` )", DATA.assign(y=y)).layout.y, function(y)
    )
    np.testing.assert_allclose(transform.inverse(function(y)), y)
    np.testing.assert_allclose(np.exp(transform.log_slope(y)), textbook.derivative(function, y))


def test_the_draws_are_those_of_the_logs(fits):
    np.testing.assert_array_equal(*map(all_draws, fits))


def test_answers_come_on_the_original_scale_after_a_save(fits, tmp_path):
    fits[0].save(tmp_path / "fit.nc")
    ours, logs, new = fj.load(tmp_path / "fit.nc"), fits[1], {"g": "a", "t": [2.0]}
    np.testing.assert_allclose(ours.cell_mean(scale="response"), np.exp(logs.cell_mean()))
    np.testing.assert_allclose(ours.predict(new, "link"), logs.predict(new))
    np.testing.assert_allclose(
        ours.predict(new, "observation"), np.exp(logs.predict(new, "observation"))
    )
    assert ours.predict(new).name == "y" and ours.predict(new, "link").name == "log(y)"


def test_cell_means_are_drawn_on_the_original_scale(fits):
    ax = fits[0].plot_cell_means().axes[0]
    [line], [data] = (
        [a for a in ax.get_children() if a.get_gid() == k] for k in ("estimate", "data")
    )
    means = fits[0].cell_mean(scale="response").mean(("chain", "draw"))
    np.testing.assert_allclose(line.get_ydata(), means[0])
    drawn = np.concatenate(data.get_segments())[:, 1]
    np.testing.assert_allclose(np.sort(drawn), np.sort(DATA.query("g == 'a'")["y"]))


def test_the_mean_is_the_log_normals():
    kernel = {"residual": fj.kernels.White(0.8)}
    fit, new = model_of("log(y)", kernel=kernel).fit(**SETTINGS), {"g": "a", "t": [2.0]}
    np.testing.assert_allclose(fit.predict(new), np.exp(fit.predict(new, "link") + 0.32))


def test_comparison_allows_for_the_jacobian(fits):
    both = fj.compare({"log": fits[0], "raw": model_of("y").fit(**SETTINGS)})
    expected = fj.compare({"logs": fits[1]})["elpd"].item() - np.log(DATA["y"]).sum()
    assert both.loc["log", "elpd"] == pytest.approx(expected)


def test_simulated_data_are_on_the_original_scale(fits):
    ours, logs = (fit.model.simulate(1) for fit in fits)
    np.testing.assert_allclose(ours["y"], np.exp(logs["y"]))


def test_a_column_of_that_very_name_is_taken_as_it_stands():
    layout = model_of("log(y)", DATA.assign(**{"log(y)": -DATA["y"]})).layout
    np.testing.assert_array_equal(layout.y, -DATA["y"])


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("log(y)", {}, r"Column 'y' has a value that has no log \(0\) in row 4. .*log1p"),
        ("logit(y)", {}, "not strictly between 0 and 1"),
        ("sqrt(y)", {"family": "poisson"}, "link of its own"),
        ("exp(y)", {}, "may be in log, log1p, sqrt or logit"),
        ("np.log(y)", {}, "may be in log, log1p, sqrt or logit"),
        ("log(y + 1)", {}, r"as in log1p\(y\)"),
    ],
)
def test_what_it_cannot_take_is_named(response, options, message):
    with pytest.raises(fj.InputError, match=message):
        model_of(response, DATA.assign(y=DATA["y"].mask(DATA.index == 4, 0)), **options)
