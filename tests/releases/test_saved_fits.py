"""A fit that a release saved opens whole, and answers as that release did."""

import numpy as np
import pytest

import fanova_jax as fj
from tests.releases.answers import answers
from tests.releases.saved import RELEASES, opened, recorded_answers

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
CASES = [(release, case) for release in RELEASES for case in recorded_answers(release)]


def assert_answers_as_recorded(fit, release, case):
    found = answers(fit)
    for name, expected in recorded_answers(release)[case].items():
        size = np.nanmax(np.abs(expected), initial=0)
        np.testing.assert_allclose(found[name], expected, 1e-7, 1e-7 * size, err_msg=name)


@pytest.mark.parametrize(("release", "case"), CASES)
def test_it_answers_as_the_release_did(release, case, tmp_path):
    fit = opened(release, case)
    assert_answers_as_recorded(fit, release, case)
    # With its model given, a fit is written afresh in today's format.
    type(fit)(fit.draws, fit.model).save(tmp_path / "again.nc")
    assert_answers_as_recorded(fj.load(tmp_path / "again.nc"), release, case)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("case", ["latitude-first", "cox-sphere"])
def test_a_copy_of_a_loaded_fit_answers_alike(release, case, tmp_path):
    opened(release, case).save(tmp_path / "copy.nc")
    assert_answers_as_recorded(fj.load(tmp_path / "copy.nc"), release, case)


def test_the_first_release_is_among_them():
    assert len(recorded_answers("c896d5b")) == 30


def test_a_fit_in_format_1_learns_its_period_and_its_random_factors_from_its_recipe():
    fits = [opened("c896d5b", case) for case in ("circle", "random")]
    assert [fit.layout.period for fit in fits] == [32, None]
    assert fits[1].layout.random == fits[1].model.layout.random != ()
    curve = fits[0].marginal_mean()
    assert curve[curve.dims[-1]].attrs["period"] == fits[0].layout.period
