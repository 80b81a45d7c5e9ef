"""Digests that tell one fit's inputs from another's, and are the same in every process.

An installed library is known by its names. The user's own functions and classes are known by their
code and by all that it reads, since those change between two runs of a script. What code reads
from a file or the network is beyond this.
"""

import functools
import hashlib
import inspect
import re
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.compiling import in_fixed_order


def fingerprint(tree: Any) -> str:
    """A digest of a pytree's classes, settings and numbers."""
    classes: dict[type, None] = {}
    leaves, structure = jax.tree.flatten(
        in_fixed_order(tree), is_leaf=lambda node: bool(classes.setdefault(type(node)))
    )
    digest = hashlib.sha256(_without_addresses(structure))
    for leaf in leaves:
        if _is_users(type(leaf)) or callable(leaf):
            digest.update(_Describer().digest(leaf))
        elif (array := np.asarray(leaf)).dtype.kind == "O":
            digest.update(_without_addresses(leaf))
        else:
            digest.update(f"{array.dtype} {array.shape}".encode() + array.tobytes())
    for kind in filter(_is_users, classes):
        digest.update(_Describer().digest(kind))
    return digest.hexdigest()


def fingerprint_of_reads(function: FunctionType) -> str | None:
    """A digest of the globals, defaults and enclosing variables that it reads, if there are any."""
    reads = _reads(function)
    return _Describer().digest(reads).hex() if reads else None


def _without_addresses(value: Any) -> bytes:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)).encode(errors="backslashreplace")


def _is_users(thing: Any) -> bool:
    """Whether a module, class or function comes from a script, a notebook or their modules."""
    name = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", None)
    return _is_users_module(str(name))


@functools.cache
def _is_users_module(name: str) -> bool:
    if name == "__main__":
        return True
    if name.partition(".")[0] in ("fanova_jax", *sys.builtin_module_names):
        return False
    file = getattr(sys.modules.get(name) or sys.modules.get(name.partition(".")[0]), "__file__", "")
    installed = sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()
    return not file or not any(Path(file).is_relative_to(folder) for folder in installed)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)


def _reads(function: FunctionType) -> dict[str, Any]:
    names = sorted(set(_names(function.__code__)))
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    for name, cell in cells:
        try:
            found[name] = cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    found |= {f"default {i}": item for i, item in enumerate(function.__defaults__ or ())}
    found |= {f"default {name}": item for name, item in (function.__kwdefaults__ or {}).items()}
    # Of the user's modules, imported here or above, it may read any attribute that it names.
    imported = [sys.modules[name] for name in names if name in sys.modules]
    modules = [item for item in (*found.values(), *imported) if inspect.ismodule(item)]
    for module in modules:
        if _is_users(module):
            held = {name: vars(module)[name] for name in names if name in vars(module)}
            found |= {f"{module.__name__}.{name}": item for name, item in held.items()}
            modules += set(filter(inspect.ismodule, held.values())).difference(modules)
    return {name: item for name, item in sorted(found.items()) if not inspect.ismodule(item)}


class _Describer:
    """Digests any value. One that holds itself is known the second time by its depth."""

    def __init__(self) -> None:
        self.open: list[int] = []
        self.done: dict[int, tuple[Any, bytes]] = {}

    def digest(self, value: Any) -> bytes:
        if isinstance(value, bytes):
            return hashlib.sha256(value).digest()
        if value is None or type(value) in (bool, int, float, complex, str):
            return self.digest(_without_addresses([value]))
        if id(value) in self.open:
            return self.digest(f"again {self.open.index(id(value))}")
        if id(value) not in self.done:
            self.open.append(id(value))
            parts = [type(value).__qualname__, *self._parts(value)]
            self.done[id(value)] = value, self.digest(b"".join(map(self.digest, parts)))
            self.open.pop()
        return self.done[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _array_parts(value)
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index | xr.DataArray | xr.Dataset):
            return _labelled_parts(value)
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if inspect.iscode(value):
            return [value.co_code, value.co_names, value.co_consts]
        if inspect.ismodule(value):
            return [value.__name__]
        if inspect.isclass(value):
            return _class_parts(value)
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if inspect.isfunction(value) and _is_users_module(str(value.__globals__.get("__name__"))):
            return [value.__code__, _reads(value)]
        if isinstance(value, property | functools.cached_property):
            return [value.fget if isinstance(value, property) else value.func]
        if (wrapped := getattr(value, "__wrapped__", None)) is not None:
            return [wrapped]
        if inspect.isroutine(value):
            owner = getattr(value, "__self__", None)
            return [getattr(value, "__module__", None), getattr(value, "__qualname__", None), owner]
        if not _is_users(type(value)) and hasattr(value, "recipe"):
            return [value.recipe()]
        return [type(value), *_state(value)]


def _array_parts(value: Any) -> list[Any]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    content = array.tolist() if array.dtype.kind in "OT" else array.tobytes()
    return [str(array.dtype), array.shape, content]


def _labelled_parts(value: Any) -> list[Any]:
    """Labels and values alone, without what pandas and xarray have cached."""
    if isinstance(value, pd.Index):
        return [value.to_numpy()]
    if isinstance(value, pd.Series):
        return [value.name, value.index, value.to_numpy()]
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    whole = value.to_dataset(name="values") if isinstance(value, xr.DataArray) else value
    return [(name, item.dims, item.to_numpy()) for name, item in whole.variables.items()]


def _class_parts(kind: type) -> list[Any]:
    if not _is_users(kind):
        return [kind.__module__, kind.__qualname__]
    held = sorted(vars(kind).items())
    members = {k: v for k, v in held if inspect.isfunction(v) or not k.startswith(("__", "_abc_"))}
    return [kind.__qualname__, kind.__bases__, members]


def _state(value: Any) -> list[Any]:
    """What pickling would keep of an object; failing that, how it prints."""
    try:
        reduced = value.__reduce_ex__(2)
    except Exception:  # an open file, a lock, a connection
        return [_without_addresses(value)]
    if isinstance(reduced, str):
        return [reduced]
    _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if isinstance(state, dict):
        state = dict(sorted(state.items(), key=lambda item: str(item[0])))
    return [arguments, state, list(items or ()), list(pairs or ())]
