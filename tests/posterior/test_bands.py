import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from fanova_jax import InputError, band, excursion
from fanova_jax.posterior.bands import both_bands
from tests.posterior.made import made_draws


def labelled(values):
    return xr.DataArray(values.reshape(2, -1, values.shape[-1]), dims=("chain", "draw", "x"))


def held(limits, values):
    return ((values >= limits.lower.values) & (values <= limits.upper.values)).all(-1).mean()


@pytest.fixture(scope="module")
def effect():
    return made_draws("grid").effects["a"]


def test_pointwise_band_is_the_equal_tailed_interval(effect):
    limits = band(effect, 0.9, simultaneous=False)
    lower, upper = np.quantile(effect.values, [0.05, 0.95], axis=(0, 1))
    np.testing.assert_allclose(limits.lower, lower)
    np.testing.assert_allclose(limits.upper, upper)
    xr.testing.assert_allclose(limits["mean"], effect.mean(["chain", "draw"]))


@pytest.mark.parametrize(
    ("method", "shape", "sites"),
    [("scaled", np.positive, 2000), ("scaled", np.exp, 300), ("scaled", np.abs, 300)]
    + [("additive", np.positive, 300)],
)
def test_coverage_on_fresh_draws(method, shape, sites):
    rng = np.random.default_rng(0)
    spread = rng.uniform(0.3, 1, sites)

    def sample(count):
        return shape(spread * rng.standard_normal((count, sites), np.float32))

    fresh = sample(3000)
    coverage = [held(band(labelled(sample(600)), 0.9, method=method), fresh) for _ in range(8)]
    # Three standard errors: of eight bands from 600 draws, and of 3,000 fresh draws.
    assert abs(np.mean(coverage) - 0.9) < 3 * np.sqrt(0.09 / 4800 + 0.09 / 3000)


def test_independent_normals_give_sidaks_limit():
    values = np.random.default_rng(1).normal(size=(20000, 20))
    limits = band(labelled(values))
    assert float((limits.upper - limits.lower).mean()) / 2 == pytest.approx(3.016, abs=0.03)


@given(
    st.integers(1, 60),
    st.floats(0.05, 0.999),
    st.sampled_from(["scaled", "additive"]),
    st.booleans(),
)
def test_holds_the_pointwise_band_and_its_share_of_the_draws(half, prob, method, counts):
    values = np.random.default_rng(half).gamma(0.3, size=(2 * half, 5))
    values = values.round() if counts else values
    joint, point = band(labelled(values), prob, method=method), band(labelled(values), prob, False)
    assert (joint.lower <= point.lower).all() and (joint.upper >= point.upper).all()
    assert (joint.lower >= 0).all() and np.isfinite(joint.upper).all()
    assert held(joint + xr.Dataset({"lower": -1e-12, "upper": 1e-12}), values) >= prob


def test_additive_band_widens_by_one_amount(effect):
    gap = band(effect, method="additive") - band(effect, simultaneous=False)
    assert gap.upper[0, 0] > 0
    np.testing.assert_allclose([gap.upper, -gap.lower], float(gap.upper[0, 0]))


@pytest.mark.parametrize("method", ["scaled", "additive"])
def test_constant_and_absent_levels_change_nothing_else(effect, method):
    odd = effect.copy()
    odd[:, :, 0], odd[:, :, 1] = 0.0, np.nan
    limits = band(odd, method=method)
    assert (limits.isel(a=0).to_dataarray() == 0).all()
    assert limits.isel(a=1).to_dataarray().isnull().all()
    xr.testing.assert_allclose(limits.isel(a=2), band(effect[:, :, 2], method=method))
    assert not excursion(odd)[:2].any()
    xr.testing.assert_equal(excursion(odd)[2], excursion(effect[:, :, 2]))


def test_level_by_level_in_any_order_of_dimensions(effect):
    limits = band(effect.transpose("site", "draw", "a", "chain"), over="site")
    assert limits.lower.dims == ("site", "a")
    xr.testing.assert_allclose(limits.isel(a=1), band(effect.isel(a=1)))


def test_units_change_nothing(effect):
    xr.testing.assert_allclose(band(1e-30 * effect) * 1e30, band(effect))
    np.testing.assert_allclose(band(-effect).lower, -band(effect).upper)
    xr.testing.assert_equal(excursion(1e-6 * (effect + 5), 5e-6), excursion(effect))


def test_a_scalar_has_its_ordinary_interval():
    values = labelled(np.random.default_rng(2).normal(1.8, 1, size=(8000, 1)))[..., 0]
    xr.testing.assert_allclose(band(values), band(values, simultaneous=False), atol=0.02)
    assert (excursion(values), excursion(values, prob=0.99), excursion(values, 4)) == (1, 0, -1)


def test_excursion_is_the_largest_set_in_order_of_probability():
    values = np.ones((1000, 5))
    for entry, wrong in enumerate(
        [range(100, 125), range(0), range(20), range(200, 240), range(5)]
    ):
        values[wrong, entry] = -1
    values[:, 2] *= -1
    # Entries 1, 4, 2 and 0 fail in 45 draws together, and entry 3 would make that 85.
    assert excursion(labelled(values)).values.tolist() == [1, 1, -1, 0, 1]
    assert excursion(labelled(values), prob=0.97).values.tolist() == [0, 1, -1, 0, 1]


def test_excursion_holds_for_fresh_draws_over_thousands_of_sites():
    from scipy.special import ndtr

    rng = np.random.default_rng(3)
    means = rng.uniform(2, 5, 2000) * rng.choice([-1, 1], 2000)
    exact = []
    for _ in range(30):
        signs = excursion(labelled(means + rng.normal(size=(600, 2000))), prob=0.9).values
        exact.append(ndtr(signs * means)[signs != 0].prod())
    assert abs(np.mean(exact) - 0.9) < 3 * np.sqrt(0.09 / 18000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: band(e, 95), "between 0 and 1"),
        (lambda e: band(e.values), "DataArray"),
        (lambda e: excursion(e.mean("draw")), "'chain' and 'draw'"),
        (lambda e: band(e[:1, :1]), "two draws"),
        (lambda e: band(e, method="rank"), "'scaled' or 'additive'"),
        (lambda e: band(e, over="month"), "'a', 'site'"),
        (lambda e: excursion(e, np.zeros(3)), "subtract"),
    ],
)
def test_bad_arguments(effect, call, message):
    with pytest.raises(InputError, match=message):
        call(effect)


def test_both_bands_at_once_and_in_pieces_are_each_band_by_itself(monkeypatch):
    values = np.random.default_rng(0).gamma(2.0, size=(2, 200, 30))
    draws = xr.DataArray(values, dims=("chain", "draw", "site"))
    whole = {"pointwise": band(draws, 0.9, False), "simultaneous": band(draws, 0.9)}
    signs = excursion(draws, 0.05)
    monkeypatch.setattr("fanova_jax.posterior.chunks.CHUNK_ENTRIES", 1000)
    for kind, limits in both_bands(draws, 0.9).items():
        np.testing.assert_array_equal(limits, [whole[kind]["lower"], whole[kind]["upper"]])
    assert signs.any() and excursion(draws, 0.05).equals(signs)


@pytest.mark.parametrize("signs", [(1, -1), (1, -1, -1, 1)], ids=["two levels", "two by two"])
def test_mirrored_levels_have_the_band_of_their_contrast(signs):
    contrast = labelled(np.random.default_rng(0).gamma(4, size=(2000, 12)) - 4)
    signs = xr.DataArray(list(signs), dims="level")
    effect = (signs * contrast).transpose("chain", "draw", "level", "x")
    ours, alone = band(effect), band(contrast)
    np.testing.assert_allclose(ours.lower, np.minimum(signs * alone.lower, signs * alone.upper))
    np.testing.assert_allclose(ours.upper, np.maximum(signs * alone.lower, signs * alone.upper))
    np.testing.assert_allclose(ours["mean"], signs * alone["mean"])


def test_levels_that_differ_in_one_draw_are_not_taken_as_mirrored():
    values = np.random.default_rng(0).normal(size=(1000, 3))
    values = np.hstack([values, -values])
    values[-1, -1] += 1000
    np.testing.assert_allclose(band(labelled(values))["mean"], values.mean(axis=0))
