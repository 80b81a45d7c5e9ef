"""Longitude and latitude: which column is which, and when to mind the globe."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fanova_jax.errors import InputError

_LATITUDE = re.compile(r"latitude|(?<![a-z])[a-z]?lats?(?![a-z])")
_LONGITUDE = re.compile(r"longitude|(?<![a-z])[rx]?(lons?|long|lng)(?![a-z])")
# Planar areas pass unremarked while the cells' true areas differ by less than this factor.
_TOLERATED_RATIO = 1.1


def _is_called(kind: re.Pattern[str], name: str) -> bool:
    return bool(kind.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_latitude_first(over: Sequence[str]) -> bool:
    """Whether the names of two columns say that they are a latitude and then a longitude."""
    if len(over) != 2:
        return False
    latitude, longitude = ([_is_called(k, name) for name in over] for k in (_LATITUDE, _LONGITUDE))
    return latitude[0] + longitude[1] > longitude[0] + latitude[1]


def check_longitude_first(over: Sequence[str]) -> None:
    if is_latitude_first(over):
        raise InputError(
            f"The sphere takes longitude first, but {over[0]!r} comes before {over[1]!r}. Write "
            f"over=[{over[1]!r}, {over[0]!r}], and give any window and grid in that order too."
        )


def area_notices(
    over: Sequence[str], centres: Float[np.ndarray, "cell axis"], radius: float | None
) -> list[str]:
    """Says so where degrees are taken as planar, and that distorts the cells' areas."""
    latitudes = [axis for axis, name in enumerate(over) if _is_called(_LATITUDE, name)]
    is_map = latitudes and any(_is_called(_LONGITUDE, name) for name in over)
    if radius is not None or not is_map or np.abs(centres[:, latitudes[0]]).max() >= 90:
        return []
    cosines = np.cos(np.radians(centres[:, latitudes[0]]))
    if (ratio := cosines.max() / cosines.min()) < _TOLERATED_RATIO:
        return []
    return [
        f"Areas are in square degrees, but on the globe the cells' areas differ {ratio:.2g}-fold, "
        "so the intensity seems lower towards the pole. For true areas, give kernel=Sphere() or "
        "--sphere."
    ]
