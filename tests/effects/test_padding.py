from hypothesis import given
from hypothesis import strategies as st

from fanova_jax.effects.padding import room_for_sites


@given(st.integers(1, 2000))
def test_sites_get_room_that_others_share_and_that_costs_little(count):
    room = room_for_sites(count)
    assert room_for_sites(room) == room and room % 4 == 0
    assert count <= room < count + min(16, max(4, count / 8))
