"""A fit as one netCDF file. docs/saved-format.md describes it."""

import json
import platform
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fanova_jax.design.points.geography import is_latitude_first
from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.errors import InputError, warn
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import site_coordinates, site_dimension
from fanova_jax.posterior.storage.arviz import append_groups
from fanova_jax.posterior.storage.files import PathLike, atomic_path
from fanova_jax.posterior.storage.packing import Packed, Parts, checksum, pack, unpack

FORMAT = "fanova_jax fit"
FORMAT_VERSION = 2

_RECORDS = (Draws, Layout, TermSpec)
_LIBRARIES = ("fanova-jax", "jax", "numpyro", "equinox", "numpy", "scipy", "pandas", "xarray")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True, eq=False)
class Stored:
    """What a file holds.

    Attributes:
        draws: the results, with the data.
        fit_class: the name of the kind of fit.
        recipe: the model's class and arguments, still packed, or None if they could not be saved.
        versions: the libraries that made the fit.
    """

    draws: Draws
    fit_class: str
    recipe: Packed | None
    versions: dict[str, str]


def library_versions() -> dict[str, str]:
    """The versions of Python and of the libraries that decide a fit's numbers."""
    return {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}


def write_fit(path: PathLike, stored: Stored, overwrite: bool = False) -> None:
    """Write the file whole, or leave `path` as it was."""
    import h5netcdf

    packed = pack(stored.draws, _record_parts)

    def stored_at(array: np.ndarray) -> str | None:
        position = packed.find(array, checksum(array))
        return None if position is None else f"/draws/array_{position}"

    with atomic_path(path, overwrite) as temporary:
        with h5netcdf.File(temporary, "w") as file:
            file.attrs["format"] = FORMAT
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["fit_class"] = stored.fit_class
            file.attrs["versions"] = json.dumps(stored.versions)
            _write_group(file.create_group("draws"), packed)
            if stored.recipe is not None:
                _write_group(file.create_group("recipe"), stored.recipe)
        append_groups(temporary, stored.draws, stored_at)


def read_fit(path: PathLike) -> Stored:
    """Read a file into memory and close it. Nothing in it is run."""
    import h5netcdf

    source = Path(path).expanduser()
    foreign = InputError(f"{source} is not a saved fit. Give a file that fit.save() wrote.")
    if not _starts_as_hdf5(source):
        raise foreign
    try:
        with h5netcdf.File(source, "r", phony_dims="access") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise foreign
            if (found := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{source} is in format {found}, from a newer fanova_jax; this one reads up to "
                    f"format {FORMAT_VERSION}. Install a newer fanova_jax."
                )
            builders = {record.__name__: partial(_record, record) for record in _RECORDS}
            draws = unpack(_read_group(file["draws"]), builders)
            if not isinstance(draws, Draws):
                raise foreign
            recipe = _read_group(file["recipe"]) if "recipe" in file.groups else None
            if found < 2:
                draws, recipe = from_format_1(draws, recipe)
            versions = json.loads(file.attrs["versions"])
            return Stored(draws, str(file.attrs["fit_class"]), recipe, versions)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # damage can surface as nearly any error of HDF5, JSON or pandas
        raise InputError(
            f"{source} is cut short or damaged ({error}). Copy it again from where it was made, "
            "or fit the model again."
        ) from error


def _starts_as_hdf5(source: Path) -> bool:
    if source.is_dir():
        raise InputError(f"{source} is a folder. Give a saved fit, such as {source / 'fit.nc'}.")
    try:
        with source.open("rb") as file:
            return _HDF5_SIGNATURE.startswith(file.read(len(_HDF5_SIGNATURE)))
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error


def _record_parts(value: Any) -> Parts:
    if type(value) in _RECORDS:
        return type(value).__name__, [{f.name: getattr(value, f.name) for f in fields(value)}]
    # An odd row label is no reason to lose the results.
    warn(
        f"Values of type {type(value).__name__} are saved as text. To keep labels as they are, use "
        "numbers, dates or text.",
        stacklevel=1,
    )
    return "text", [str(value)]


def _record(record: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    return record(**arguments)


def _write_group(group: Any, packed: Packed) -> None:
    """Names are made up here, since netCDF cannot hold every name that a user may choose."""
    text = np.frombuffer(json.dumps(packed.tree, allow_nan=False).encode(), np.uint8)
    variables = [("tree", text, "JSON text", checksum(text))] + [
        (f"array_{position}", array, packed.labels[position], packed.checksums[position])
        for position, array in enumerate(packed.arrays)
    ]
    known: set[str] = set()
    for name, array, label, crc in variables:
        sizes = {f"axis{axis}_{size}": size for axis, size in enumerate(array.shape)}
        for dimension in sorted(sizes.keys() - known):
            group.dimensions[dimension] = sizes[dimension]
        known |= sizes.keys()
        variable = group.create_variable(name, tuple(sizes), array.dtype, data=array)
        variable.attrs["long_name"] = label.encode("unicode_escape").decode() or name
        variable.attrs["crc32"] = crc


def _read_group(group: Any) -> Packed:
    def read(name: str) -> tuple[np.ndarray, str, int]:
        variable = group.variables[name]
        if variable.dtype.kind not in "iuf":
            raise ValueError(f"{name} does not hold numbers")
        array, crc = variable[...], int(variable.attrs["crc32"])
        if checksum(array) != crc:
            raise ValueError(f"{name} fails its checksum")
        return array, str(variable.attrs["long_name"]), crc

    packed = Packed(json.loads(read("tree")[0].tobytes()))
    for position in range(len(group.variables) - 1):
        array, label, crc = read(f"array_{position}")
        packed.arrays.append(array)
        packed.labels.append(label)
        packed.checksums.append(crc)
    return packed


def from_format_1(draws: Draws, recipe: Packed | None) -> tuple[Draws, Packed | None]:
    """Its default kernel was a bare Matérn, and its findings were excursion sets.

    And its sphere took the columns in any order, and gave point patterns planar areas.
    """
    draws, over, doubts = replace(draws, finding="excursion"), draws.layout.over, []
    if recipe is not None:
        draws = _with_design_of(draws, _arguments(recipe.tree))
    if recipe is not None and draws.family == "gaussian":
        order = None if len(draws.layout.sites) >= 30 else 1.5
        recipe = replace(recipe, tree=_with_matern(recipe.tree, order))
    if is_latitude_first(over):
        doubts.append(
            f"This fit took {over[0]!r} as the longitude, so its distances are wrong. Fit again "
            f"with over=[{over[1]!r}, {over[0]!r}]."
        )
    if draws.has_points:
        doubts.append(
            "This fit's areas are in square degrees, so its intensity seems lower towards the "
            "pole. Fit again from the points, for true areas."
        )
    if not doubts or "Sphere(" not in draws.description:
        return draws, recipe
    if recipe is not None:
        recipe = replace(recipe, tree=_retagged(recipe.tree, "Sphere", "UncheckedSphere"))
    return replace(draws, doubts=(*draws.doubts, *doubts)), recipe


def _entries(node: list[Any] | None) -> dict[Any, Any]:
    """Of a packed dict."""
    return dict(zip(node[1::2], node[2::2], strict=True)) if node else {}


def _arguments(tree: list[Any]) -> dict[str, Any]:
    return _entries(_entries(tree)["arguments"])


def _with_design_of(draws: Draws, arguments: dict[str, Any]) -> Draws:
    """The period and the random factors, which only the recipe knew."""
    layout, levels = draws.layout, _entries(arguments.get("levels"))
    random = tuple(name for name, kind in levels.items() if kind[0] == "kernels.Independent")
    periods = _periods(arguments.get("kernel")) if len(layout.over) == 1 else []
    layout = replace(layout, random=random, period=max(periods, default=None))
    sites = site_coordinates(layout)
    effects = {
        name: effect.assign_coords(sites) if site_dimension(layout) in effect.dims else effect
        for name, effect in draws.effects.items()
        if not any(term.smooth and term.name == name for term in layout.terms)
    }
    return replace(draws, layout=layout, effects=draws.effects | effects)


def _periods(node: Any) -> list[float]:
    if not isinstance(node, list):
        return []
    if node[0] == "kernels.Circle":
        return [float(_entries(node[1])["period"])]
    return [period for part in node[1:] for period in _periods(part)]


def _with_matern(tree: list[Any], order: float | None) -> list[Any]:
    """A packed recipe with that kernel spelt out, if it gave none, or only a distance."""
    recipe, arguments = _entries(tree), _arguments(tree)
    given = arguments.get("kernel")
    if given is None or given[0] in ("kernels.Euclidean", "kernels.Circle", "kernels.Sphere"):
        distance = ["distance", given] if given else []
        arguments["kernel"] = ["kernels.Matern", ["dict", "nu", order, *distance]]
    recipe["arguments"] = ["dict", *chain.from_iterable(arguments.items())]
    return ["dict", *chain.from_iterable(recipe.items())]


def _retagged(node: Any, old: str, new: str) -> Any:
    """A packed tree with one class of `kernels` in place of another."""
    if not isinstance(node, list):
        return node
    tag, *parts = node
    tag = f"kernels.{new}" if tag == f"kernels.{old}" else tag
    return [tag, *(_retagged(part, old, new) for part in parts)]
