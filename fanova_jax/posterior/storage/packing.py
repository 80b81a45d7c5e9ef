"""Values as a JSON tree and a list of numeric arrays, and back, without running code.

A node of the tree is a JSON scalar or [tag, *parts]. Unpacking calls only the builder that a fixed
table gives for the tag.
"""

import datetime as dt
import math
import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

Parts = tuple[str, list[Any]]
Builders = Mapping[str, Callable[..., Any]]

_PLAIN_DTYPE = re.compile(r"bool|u?int(8|16|32|64)|float(32|64)|(datetime|timedelta)64\[\w+\]")
_NULLABLE = re.compile(r"str|string|boolean|(U?Int|Float)(8|16|32|64)|period\[[\w-]+\]")
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}


@dataclass(eq=False)
class Packed:
    """A tree, the arrays to which its ["array", position] nodes point, and a label for each."""

    tree: Any = None
    arrays: list[np.ndarray] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    checksums: list[int] = field(default_factory=list)

    def find(self, array: np.ndarray, crc: int) -> int | None:
        """The position of an equal array, given its checksum."""
        for position, other in enumerate(self.arrays):
            alike = (crc, array.dtype) == (self.checksums[position], other.dtype)
            if alike and np.array_equal(array, other, equal_nan=True):
                return position
        return None

    def add(self, array: np.ndarray, label: str) -> int:
        """The array's position. Coordinates that many variables share are kept once."""
        crc = checksum(array)
        if (position := self.find(array, crc)) is not None:
            return position
        self.arrays.append(array)
        self.labels.append(label)
        self.checksums.append(crc)
        return len(self.arrays) - 1


def checksum(array: np.ndarray) -> int:
    """The CRC-32 of an array's little-endian bytes."""
    return zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)


def pack(value: Any, other: Callable[[Any], Parts]) -> Packed:
    """Pack Python, NumPy, pandas and xarray values. `other` takes apart those of any other type."""
    packed = Packed()

    def node(value: Any, path: tuple[str, ...]) -> Any:
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else ["float", str(value)]
        if isinstance(value, Mapping) and not isinstance(value, xr.Dataset):
            pairs = [(node(k, path), node(v, (*path, str(k)))) for k, v in value.items()]
            return ["dict", *(part for pair in pairs for part in pair)]
        if _is_storable(value):
            return ["array", packed.add(value, " > ".join(path))]
        tag, parts = _python(value) or _numpy(value) or _labelled(value) or other(value)
        return [tag, *(node(part, path) for part in parts)]

    packed.tree = node(value, ())
    return packed


def unpack(packed: Packed, others: Builders) -> Any:
    """The value again. `others` has a builder for each tag that `pack`'s `other` gives."""
    builders: Builders = {**others, **_BUILDERS, "array": packed.arrays.__getitem__}

    def value(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        tag, *parts = node
        if tag not in builders:
            raise ValueError(f"{tag!r} is not among the kinds of value that a saved fit may hold")
        return builders[tag](*map(value, parts))

    return value(packed.tree)


def _is_storable(value: Any) -> bool:
    """Whether netCDF holds the value as it is."""
    plain = type(value) is np.ndarray and _PLAIN_DTYPE.fullmatch(str(value.dtype))
    return bool(plain and value.dtype.kind in "iuf" and value.ndim and value.size)


def _python(value: Any) -> Parts | None:
    for name, missing in _MISSING.items():
        if value is missing:
            return "missing", [name]
    if isinstance(value, list):
        return "list", value
    if isinstance(value, tuple | range):
        return "tuple", list(value)
    if isinstance(value, dt.datetime):
        return "Timestamp", [pd.Timestamp(value).to_datetime64(), _zone(value.tzinfo)]
    if isinstance(value, dt.date):
        return "date", [value.isoformat()]
    if isinstance(value, dt.timedelta):
        return "Timedelta", [pd.Timedelta(value).to_timedelta64()]
    if isinstance(value, pd.Period):
        return "Period", [value.ordinal, value.freqstr]
    if isinstance(value, pd.Interval):
        return "Interval", [value.left, value.right, value.closed]
    return None


def _numpy(value: Any) -> Parts | None:
    if not isinstance(value, np.ndarray | np.generic):
        return None
    array = np.asarray(value)
    if array.dtype.kind in "UOT":
        items = array.ravel().tolist()
        if isinstance(value, np.generic):
            return "text", items
        if all(type(item) is str for item in items):
            distinct: dict[str, int] = {}
            codes = np.array([distinct.setdefault(x, len(distinct)) for x in items], np.int32)
            items = list(distinct)
        else:
            codes = np.arange(len(items), dtype=np.int32)
        return "objects", [items, codes.reshape(array.shape), array.dtype.kind == "U"]
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    dtype = str(array.dtype)
    if not _PLAIN_DTYPE.fullmatch(dtype):
        return None
    numbers = array.astype({"b": "i1", "m": "i8", "M": "i8"}.get(array.dtype.kind, dtype))
    if isinstance(value, np.generic):
        return "scalar", [numbers.item(), dtype]
    return "typed", [numbers if _is_storable(numbers) else numbers.tolist(), dtype, array.shape]


def _labelled(value: Any) -> Parts | None:
    if isinstance(value, xr.Variable):
        return "Variable", [value.dims, value.to_numpy(), value.attrs]
    if isinstance(value, xr.DataArray):
        coords = {"coords": dict(value.coords.variables)}
        return "DataArray", [value.variable, coords, value.name]
    if isinstance(value, xr.Dataset):
        variables = {name: array.variable for name, array in value.items()}
        return "Dataset", [variables, {"coords": dict(value.coords.variables)}, value.attrs]
    if isinstance(value, pd.DataFrame):
        columns = {(i, name): _column(c) for i, (name, c) in enumerate(value.items())}
        return "DataFrame", [columns, value.columns, value.index]
    if isinstance(value, pd.Series):
        return "Series", [_column(value), value.index, value.name]
    if isinstance(value, pd.RangeIndex):
        return "RangeIndex", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        return "MultiIndex", [value.get_level_values(level) for level in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return "Index", [_column(value), value.name]
    if isinstance(value, pd.Categorical):
        return "Categorical", [value.codes, value.categories, value.ordered]
    if isinstance(value, pd.arrays.DatetimeArray) and value.tz is not None:
        return "zoned", [value.tz_convert(None).to_numpy(), _zone(value.tz)]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "nullable", [value.to_numpy(object), str(value.dtype)]
    return None


def _column(values: pd.Series | pd.Index) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _zone(zone: dt.tzinfo | None) -> str | None:
    """A time zone's name. One that has no standard name becomes UTC, at the same instants."""
    if zone is None:
        return None
    return str(zone) if re.fullmatch(r"[\w/+:-]+", str(zone)) else "UTC"


def _typed(numbers: Any, dtype: str, shape: tuple[int, ...] = ()) -> np.ndarray:
    if not _PLAIN_DTYPE.fullmatch(dtype):
        raise ValueError(f"{dtype!r} is not a type of number")
    return np.asarray(numbers).astype(dtype).reshape(shape)


def _objects(items: list[Any], codes: np.ndarray, fixed_width: bool) -> np.ndarray:
    distinct = np.array(items, str) if fixed_width else np.fromiter(items, object, len(items))
    return distinct[codes.ravel()].reshape(codes.shape)


def _frame(columns: dict[Any, Any], names: pd.Index, index: pd.Index) -> pd.DataFrame:
    series = {i: pd.Series(c, dtype=c.dtype) for i, c in enumerate(columns.values())}
    return pd.DataFrame(series, pd.RangeIndex(len(index))).set_axis(index).set_axis(names, axis=1)


_BUILDERS: Builders = {
    "float": float,
    "text": str,
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "dict": lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "missing": _MISSING.__getitem__,
    "date": dt.date.fromisoformat,
    "Timestamp": lambda utc, zone: pd.Timestamp(utc, tz="UTC").tz_convert(zone),
    "Timedelta": lambda value: pd.Timedelta(value),
    "Period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "Interval": pd.Interval,
    "scalar": lambda number, dtype: _typed(number, dtype)[()],
    "typed": _typed,
    "objects": _objects,
    "nullable": lambda items, dtype: pd.array(items, dtype if _NULLABLE.fullmatch(dtype) else None),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "Categorical": pd.Categorical.from_codes,
    "Index": lambda items, name: pd.Index(items, items.dtype, name=name, tupleize_cols=False),
    "RangeIndex": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "MultiIndex": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "Series": lambda items, index, name: pd.Series(items, index, items.dtype, name),
    "DataFrame": _frame,
    "Variable": lambda dims, values, attrs: xr.Variable(dims, values, attrs),
    "DataArray": lambda v, on, name: xr.DataArray(v.data, on["coords"], v.dims, name, v.attrs),
    "Dataset": lambda variables, on, attrs: xr.Dataset(variables, on["coords"], attrs),
}
