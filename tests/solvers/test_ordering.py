import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from fanova_jax.solvers.ordering import (
    earlier_neighbours,
    max_min_order,
    on_lattice,
    schedule,
)
from tests import textbook

GRID = np.indices((13, 9)).reshape(2, -1).T * 0.1


@st.composite
def clouds(draw):
    """Scattered, clustered or rounded sites; the last have ties and repeats."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    points = rng.normal(size=(draw(st.integers(1, 150)), draw(st.integers(1, 3))))
    return on_lattice(draw(st.sampled_from([points, points**5, np.round(2 * points)])))


def test_the_order_is_the_textbook_one():
    points = np.random.default_rng(0).normal(size=(300, 2))
    np.testing.assert_array_equal(max_min_order(points), textbook.max_min_order(points))


@given(clouds())
def test_each_site_is_the_farthest_from_those_before_it(points):
    order = max_min_order(points)
    np.testing.assert_array_equal(np.sort(order), np.arange(len(points)))
    gaps = np.minimum.accumulate(cdist(points[order], points[order]), axis=0)[:-1]
    np.testing.assert_allclose(np.diagonal(gaps, 1), gaps.max(axis=1), rtol=1e-12)


@given(clouds(), st.integers(1, 12))
def test_neighbours_are_the_nearest_earlier_sites_and_are_scheduled_first(points, count):
    ordered = points[max_min_order(points)]
    neighbours, distances = earlier_neighbours(ordered, count), cdist(ordered, ordered)
    steps = schedule(neighbours)
    step_of = {site: step for step, sites in enumerate(steps) for site in sites}
    assert len(step_of) == len(points)
    for site, listed in enumerate(neighbours):
        real = listed[:site]
        assert len(set(real)) == len(real) and all(step_of[one] < step_of[site] for one in real)
        np.testing.assert_allclose(distances[site, real], np.sort(distances[site, :site])[:count])


@pytest.mark.parametrize(("factor", "shift"), [(1e-7, 0.0), (3.7, 100.0), (1e9, 0.0)])
def test_units_and_row_order_do_not_break_a_grids_ties(factor, shift):
    def conditioning(points):
        order = max_min_order(on_lattice(points))
        return order[earlier_neighbours(on_lattice(points)[order], 6)]

    shuffle = np.random.default_rng(0).permutation(len(GRID))
    moved = conditioning(GRID[shuffle] * factor + shift)
    np.testing.assert_array_equal(shuffle[moved], conditioning(GRID))
