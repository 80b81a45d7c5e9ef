"""Dimension names and coordinates for arrays of draws.

A column whose name is already a dimension's, such as a factor called "chain", gains an underscore.
So do "site" and "unit" where the user's columns have taken them.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from fanova_jax.design.structure import Layout, TermSpec

SAMPLE = ("chain", "draw")
DOMAIN, PERIOD = "domain", "period"


def free_name(name: str, taken: Collection[Any]) -> str:
    """`name`, with as many underscores as it needs to differ from all that are taken."""
    while name in taken:
        name += "_"
    return name


def column_dimension(column: str) -> str:
    """The dimension or coordinate that stands for a factor, covariate or axis."""
    return free_name(column, SAMPLE)


def site_dimension(layout: Layout) -> str:
    """The domain's column if there is just one, else "site"."""
    if len(layout.over) == 1:
        return column_dimension(layout.over[0])
    return free_name("site", {*layout.levels, *layout.over})


def site_coordinates(layout: Layout) -> dict[str, xr.Variable]:
    """The sites as the user wrote them, one coordinate for each column of the domain.

    Their attributes survive arithmetic, and so tell the domain from the factors in any result.
    """
    site, marks = site_dimension(layout), {DOMAIN: 1.0}
    marks |= {PERIOD: layout.period} if layout.period else {}
    labels = layout.site_labels
    return {column_dimension(axis): xr.Variable(site, labels[axis], marks) for axis in layout.over}


def label_effect(
    layout: Layout,
    term: TermSpec,
    values: Float[np.ndarray, "chain draw *levels site"],
    knots: Float[np.ndarray, " site"] | None = None,
) -> xr.DataArray:
    """Label a term's draws, without a copy. A smooth term has `knots` in place of sites."""
    levels = {column_dimension(factor): layout.levels[factor] for factor in term.factors}
    domain: dict[str, Any]
    if term.smooth is None:
        last, domain = site_dimension(layout), site_coordinates(layout)
    elif knots is None:
        raise ValueError(f"The smooth term {term.name!r} needs its knots.")
    else:
        last = column_dimension(term.smooth)
        domain = {last: xr.Variable(last, np.asarray(knots), {DOMAIN: 1.0})}
    coords = sample_coordinates(values) | levels | domain
    return xr.DataArray(values, dims=(*SAMPLE, *levels, last), coords=coords, name=term.name)


def label_units(layout: Layout, values: Float[np.ndarray, "chain draw unit *site"]) -> xr.DataArray:
    """Label draws for each unit, without a copy. The units' columns become coordinates."""
    domain = site_coordinates(layout)
    reserved = {*SAMPLE, site_dimension(layout), *domain}
    unit = free_name("unit", {*reserved, *layout.levels})
    coords = sample_coordinates(values)
    for name, column in layout.units.items():
        if name not in layout.over:
            repeats = name == unit and not column.is_unique
            label = free_name(str(name), {*reserved, unit} if repeats else reserved)
            coords[label] = (unit, column.to_numpy())
    if values.ndim == 3:
        return xr.DataArray(values, dims=(*SAMPLE, unit), coords=coords)
    dims = (*SAMPLE, unit, site_dimension(layout))
    return xr.DataArray(values, dims=dims, coords=coords | domain)


def sample_coordinates(values: np.ndarray) -> dict[str, Any]:
    """Chains and draws numbered from zero, for an array that starts with those two axes."""
    return {name: np.arange(size) for name, size in zip(SAMPLE, values.shape, strict=False)}


def sample_dataset(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    """Arrays that start with (chain, draw); further axes are named after their variable."""
    variables = {
        name: ((*SAMPLE, *(f"{name}.axis{axis}" for axis in range(array.ndim - 2))), array)
        for name, array in arrays.items()
    }
    coordinates = sample_coordinates(next(iter(arrays.values()))) if arrays else {}
    return xr.Dataset(variables, coords=coordinates)


def twin_of(layout: Layout, smooth: str) -> str:
    """The term over the sites that has the same factors as a smooth term."""
    factors = next(term.factors for term in layout.terms if term.name == smooth)
    return next(t.name for t in layout.plain_terms if t.factors == factors)
