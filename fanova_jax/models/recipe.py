"""A model as data: its class and its constructor's arguments, from a fixed list of classes.

A file chooses among the classes listed here. It never names a module to import or a function to
call. JAX and NumPyro are imported on first use, so reading a fit's results needs neither.
"""

import dataclasses
import inspect
import pkgutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from importlib import import_module
from os import PathLike
from typing import Any

import numpy as np

import fanova_jax
from fanova_jax.errors import FanovaWarning, InputError
from fanova_jax.posterior.storage.packing import Builders, Packed, Parts, pack, unpack

_SETTINGS_PACKAGES = ("kernels", "solvers", "effects")
_TABLES = ("data", "points", "window", "grid", "patterns", "covariates")
# Where NumPyro keeps a constructor's argument under another name.
_ATTRIBUTES = {"base_distribution": "base_dist"}
# Other ways to give a distribution the matrix that it keeps as `scale_tril`.
_SAME_AS_ROOT = ("covariance_matrix", "precision_matrix", "scale_matrix", "rate_matrix")


class UnsavableError(TypeError):
    """A model holds something that only running the user's own code could rebuild."""


def encode_model(model: Any) -> Packed:
    """Pack `model.recipe()` with the model's class, and check that it unpacks."""
    kind = type(model)
    name = kind.__name__
    if _model_class(name) is not kind:
        raise UnsavableError(f"the model's class {name} is not one of fanova_jax's")
    arguments = model.recipe()
    if _names_a_file(arguments):
        raise UnsavableError("the model names a file in place of its data")
    packed = encode({"model": name, "arguments": arguments})
    try:
        decode(packed)
    except Exception as error:  # whatever a constructor raises, the results must still be saved
        raise UnsavableError(f"its settings cannot be rebuilt ({error})") from error
    return packed


def decode_model(packed: Packed) -> Any:
    """Build the model again. Its constructor checks the formulas as it would a user's."""
    try:
        recipe = decode(packed)
        model_class = _model_class(recipe["model"])
        if model_class is None:
            raise ValueError(f"{recipe['model']!r} is not one of the models")
        if _names_a_file(recipe["arguments"]):
            raise ValueError("it names another file in place of its data")
        with warnings.catch_warnings():
            # The fit's notes already hold what was said when the model was first built.
            warnings.simplefilter("ignore", FanovaWarning)
            return model_class(**recipe["arguments"])
    except (ValueError, TypeError, LookupError, AttributeError, AssertionError) as error:
        raise InputError(
            f"The saved model cannot be rebuilt: {str(error).rstrip('.')}. The fit's results can "
            "still be read. If a newer fanova_jax saved it, upgrade; otherwise fit the model again."
        ) from error


def encode(settings: Any) -> Packed:
    """Pack plain values, tables, geometries, priors, and the package's own settings."""
    return pack(settings, _parts)


def decode(packed: Packed) -> Any:
    """The inverse of `encode`."""
    import jax

    # In single precision NumPyro would round a prior's numbers.
    with jax.enable_x64(True):
        return unpack(packed, _builders())


def own_classes(package: str) -> Iterator[type]:
    """The public classes that one of fanova_jax's packages defines."""
    root = import_module(f"fanova_jax.{package}")
    for found in pkgutil.walk_packages(root.__path__, f"{root.__name__}."):
        for name, value in vars(import_module(found.name)).items():
            if inspect.isclass(value) and value.__module__ == found.name and name[0] != "_":
                yield value


def _model_class(name: str) -> type | None:
    exported = getattr(fanova_jax, name) if name in fanova_jax.__all__ else None
    return exported if inspect.isclass(exported) and hasattr(exported, "recipe") else None


def _names_a_file(arguments: dict[str, Any]) -> bool:
    from fanova_jax.design.points.windows import is_geojson

    given = [arguments.get(name) for name in _TABLES]
    if isinstance(window := arguments.get("window"), Mapping) and not is_geojson(window):
        given += window.values()
    return any(isinstance(value, str | PathLike) for value in given)


@cache
def _classes() -> dict[str, type]:
    """Tags leave out the module, so that moving a class within its package breaks no file."""
    import numpyro.distributions as dist

    classes: dict[str, type] = {
        f"{package}.{kind.__name__}": kind
        for package in _SETTINGS_PACKAGES
        for kind in own_classes(package)
        if dataclasses.is_dataclass(kind) or issubclass(kind, dist.Distribution)
    }
    for prefix, module, base in [
        ("numpyro", dist, dist.Distribution),
        ("numpyro.transforms", dist.transforms, dist.transforms.Transform),
        ("numpyro.constraints", dist.constraints, dist.constraints.Constraint),
    ]:
        for name, value in vars(module).items():
            if inspect.isclass(value) and issubclass(value, base) and name[0] != "_":
                classes[f"{prefix}.{name}"] = value
    return classes


@cache
def _supports() -> dict[str, Any]:
    """NumPyro's ready-made constraints, such as `positive`."""
    from numpyro.distributions import constraints

    named = {name: getattr(constraints, name) for name in constraints.__all__}
    return {name: x for name, x in named.items() if isinstance(x, constraints.Constraint)}


def _builders() -> Builders:
    import shapely

    return {tag: partial(_construct, listed) for tag, listed in _classes().items()} | {
        "geometry": lambda text: shapely.from_wkb(bytes.fromhex(text)),
        "support": _supports().__getitem__,
        "inverse": lambda transform: transform.inv,
    }


def _construct(listed: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    return listed(**arguments)


def _parts(value: Any) -> Parts:
    import jax
    import shapely
    from numpyro.distributions.transforms import Transform

    tags = {listed: tag for tag, listed in _classes().items()}
    if type(value) in tags:
        return tags[type(value)], [_arguments(value)]
    if isinstance(value, jax.Array):
        return "typed", [np.asarray(value), str(value.dtype), value.shape]
    if isinstance(value, shapely.Geometry):
        return "geometry", [shapely.to_wkb(value, hex=True)]
    if isinstance(value, Transform) and type(value.inv) in tags:
        return "inverse", [value.inv]
    for name, support in _supports().items():
        if type(value) is type(support) and value == support:
            return "support", [name]
    name = getattr(value, "__name__", type(value).__name__)
    raise UnsavableError(f"it uses {name}, which is not a class of fanova_jax or NumPyro")


def _arguments(value: Any) -> dict[str, Any]:
    """The keyword arguments that build `value` again."""
    if dataclasses.is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
    parameters = list(inspect.signature(type(value).__init__).parameters.values())[1:]
    names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    skipped = ("validate_args", *(_SAME_AS_ROOT if "scale_tril" in names else ()))
    try:
        return {n: getattr(value, _ATTRIBUTES.get(n, n)) for n in names if n not in skipped}
    except AttributeError as error:
        raise UnsavableError(f"NumPyro's {type(value).__name__} hides its arguments") from error
