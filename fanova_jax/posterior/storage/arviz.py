"""Draws as ArviZ wants them, in its container and in a file."""

import re
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import free_name
from fanova_jax.posterior.predictor import unit_effects

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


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
    tree = xr.DataTree.from_dict({name: _without_slashes(group) for name, group in groups.items()})
    if version("arviz").startswith("0."):
        import arviz

        return arviz.from_datatree(tree)  # type: ignore[attr-defined,unused-ignore]
    return tree


def _without_slashes(group: xr.Dataset) -> xr.Dataset:
    """Both containers read "/" in a name as a path, so it becomes the division slash."""
    names = {*group.variables, *group.dims}
    return group.rename({name: str(name).replace("/", "∕") for name in names if "/" in str(name)})


def append_groups(path: Path, draws: Draws, stored_at: Callable[[np.ndarray], str | None]) -> None:
    """Add the posterior and the sampler's statistics to a netCDF file.

    `stored_at` says where in the file an array is already. Such effects are written as HDF5's
    virtual datasets, which take no room.
    """
    import h5netcdf
    import h5py

    groups = arviz_groups(draws)
    posterior = _for_netcdf(groups["posterior"])
    large = {str(name): array for name, array in posterior.items() if array.ndim > 2}
    sources = {name: at for name, array in large.items() if (at := stored_at(array.to_numpy()))}
    small = {"posterior": posterior.drop_vars(sources), "sample_stats": groups["sample_stats"]}
    with h5netcdf.File(path, "a") as file:
        for title, dataset in small.items():
            _write(file.create_group(title), dataset)
    with h5py.File(path, "a") as file:
        for name, source in sources.items():
            array = posterior[name]
            layout = h5py.VirtualLayout(array.shape, array.dtype)
            layout[...] = h5py.VirtualSource(".", source, array.shape)
            variable = file["posterior"].create_virtual_dataset(name, layout)
            for axis, dimension in zip(variable.dims, array.dims, strict=True):
                axis.attach_scale(file["posterior"][dimension])


def _write(group: Any, dataset: xr.Dataset) -> None:
    """As xarray would, but for the second that it takes to import Dask where that is installed."""
    group.dimensions = dict(dataset.sizes)
    if labels := [str(name) for name in dataset.coords if name not in dataset.dims]:
        group.attrs["coordinates"] = " ".join(labels)
    for name, variable in dataset.variables.items():
        values, attributes = _encoded(variable.to_numpy())
        group.create_variable(name, variable.dims, values.dtype, values).attrs.update(attributes)


def _encoded(values: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """In a type that netCDF has, with the attributes from which xarray restores it."""
    import h5py

    kind = values.dtype.kind
    if kind == "b":
        return values.astype(np.int8), {"dtype": "bool"}
    if kind in "mM":
        unit = _TIME_UNITS[np.datetime_data(values.dtype)[0]]
        dates = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        spans = {"units": unit, "dtype": str(values.dtype)}
        return values.view(np.int64), dates if kind == "M" else spans
    return values.astype(h5py.string_dtype()) if kind in "OU" else values, {}


def _for_netcdf(group: xr.Dataset) -> xr.Dataset:
    """With names and labels that netCDF can hold, and a coordinate for every dimension."""
    names: dict[Any, str] = {}
    for name in dict.fromkeys([*group.dims, *group.variables]):
        plain = re.sub(r"^\W|[\s\x00-\x1f\x7f\ud800-\udfff]", "_", str(name).replace("/", "∕"))
        names[name] = free_name(plain[:80] or "_", names.values())

    def variable(array: xr.Variable) -> xr.Variable:
        values = array.to_numpy()
        if values.dtype.kind not in "biufmM":
            texts = [str(label).replace("\0", " ") for label in values]
            values = np.array([text.encode(errors="replace").decode() for text in texts], object)
        return xr.Variable([names[dimension] for dimension in array.dims], values)

    labels = {names[name]: np.arange(size) for name, size in group.sizes.items()}
    return xr.Dataset(
        {names[name]: variable(array.variable) for name, array in group.items()},
        labels | {names[name]: variable(array.variable) for name, array in group.coords.items()},
    )
