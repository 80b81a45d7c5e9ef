"""Draws in ArviZ's container."""

from importlib.metadata import version
from typing import Any

import xarray as xr

from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import free_name
from fanova_jax.posterior.predictor import unit_effects


def arviz_groups(draws: Draws) -> dict[str, xr.Dataset]:
    """The posterior, the sampler's statistics and the data.

    A term "a" is the variable "a.effect", because "a" is the dimension of its levels.
    """
    layout = draws.layout
    posterior = dict(draws.hyperparameters.items())
    for name, effect in draws.effects.items():
        # A unit's factors are coordinates that would clash with the terms' dimensions.
        if name in unit_effects(draws):
            effect = effect.drop_vars([k for k in layout.units if k in effect.coords])
        posterior[free_name(f"{name}.effect", posterior)] = effect
    row = free_name("row", {*layout.rows, layout.response})
    columns = {k: (row, v.to_numpy()) for k, v in layout.rows.items() if k != layout.response}
    return {
        "posterior": xr.Dataset(posterior),
        "sample_stats": draws.sample_stats,
        "observed_data": xr.Dataset({layout.response: (row, layout.y)}),
        "constant_data": xr.Dataset(columns),
    }


def to_container(groups: dict[str, xr.Dataset]) -> Any:
    """An InferenceData for ArviZ before 1.0, and a DataTree from then on."""
    tree = xr.DataTree.from_dict({name: _without_slashes(own) for name, own in groups.items()})
    if version("arviz").startswith("0."):
        import arviz

        return arviz.from_datatree(tree)  # type: ignore[attr-defined,unused-ignore]
    return tree


def _without_slashes(group: xr.Dataset) -> xr.Dataset:
    """Both containers read "/" in a name as a path, so it becomes the division slash."""
    names = {*group.variables, *group.dims}
    return group.rename({name: str(name).replace("/", "∕") for name in names if "/" in str(name)})
