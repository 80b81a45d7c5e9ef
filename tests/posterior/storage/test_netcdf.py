import dataclasses
import datetime as dt
import json
from fractions import Fraction

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from fanova_jax import FanovaWarning, InputError
from fanova_jax.posterior.storage.netcdf import Stored, library_versions, read_fit, write_fit
from fanova_jax.posterior.storage.packing import Packed, pack, unpack
from tests.posterior.made import made_draws

ODD = ["<script>", "=1+1", "$x^$", "a/b", "Zürich ", "NA", ""]


def assert_same(new, old):
    assert type(new) is type(old)
    if dataclasses.is_dataclass(old):
        assert_same(vars(new), vars(old))
    elif isinstance(old, dict):
        assert_same(list(new.items()), list(old.items()))
    elif isinstance(old, list | tuple):
        for pair in zip(new, old, strict=True):
            assert_same(*pair)
    elif isinstance(old, pd.DataFrame):
        pd.testing.assert_frame_equal(new, old, check_exact=True, check_index_type=True)
    elif isinstance(old, xr.DataArray | xr.Dataset):
        xr.testing.assert_identical(new, old)
        assert {k: c.dtype for k, c in new.coords.items()} == dict(old.coords.dtypes)
    elif isinstance(old, np.ndarray):
        np.testing.assert_array_equal(new, old, strict=True)
    else:
        assert repr(new) == repr(old)


def saved(draws, path):
    write_fit(path, Stored(draws, "Fit", None, library_versions()))
    return path


@pytest.fixture
def path(tmp_path):
    return saved(made_draws(draws=50), tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("domain", "levels"),
    [
        ("scattered", {"a/b": ODD, "<é>": [False, True]}),
        ("dates", {"dose": [0.1, 2.5], "when": pd.to_datetime(["2020-01-01", "2021-01-01"])}),
    ],
)
def test_draws_come_back_exactly(tmp_path, domain, levels):
    draws = made_draws(domain, levels=levels, draws=3, covariates=True, family="poisson")
    extras = {
        "area/m²": xr.DataArray(np.eye(2, dtype="f4"), {"x/y": ["p", "q"]}, ("x/y", "site")),
        "total": xr.DataArray(3, name="total", attrs={"units": "m²"}),
        "none": xr.DataArray(np.empty((0, 2))),
    }
    draws = dataclasses.replace(draws, extras=extras, doubts=("k",), notes=tuple(ODD))
    stored = read_fit(saved(draws, tmp_path / "fit.nc"))
    assert_same(stored.draws, draws)
    assert stored.versions["numpy"] == np.__version__


def through_json(value):
    packed = pack(value, other=None)
    return unpack(Packed(json.loads(json.dumps(packed.tree, allow_nan=False)), packed.arrays), {})


def test_every_kind_of_column():
    days = pd.date_range("2020-03-28", periods=3, unit="s")
    frame = pd.DataFrame(
        {
            "ordered": pd.Categorical(["b", None, "a"], ["b", "a", "unused"], ordered=True),
            "cut": pd.cut([1, 5, 9], [0, 4, 10]),
            "text": ["NA", None, "é"],
            "objects": pd.Series(["x", "y", "x"], dtype=object),
            "mixed": [1, "1", True],
            "nullable": pd.array([2**60 + 1, None, 3]),
            "flag": pd.array([True, None, False]),
            "small": np.array([1, 2, 3], "u1"),
            "day": days.insert(1, pd.NaT)[:3],
            "zoned": days.tz_localize("Europe/Oslo"),
            "date": days.date,
            "lag": days - days[0],
            7: days.to_period("M"),
        }
    )
    for table in [
        frame,
        frame.iloc[[2, 0]],
        frame.set_index(["text", "day"]),
        frame[:0],
        frame[[]],
    ]:
        assert_same(through_json(table), table)
    scalars = [np.float32(0.1), np.True_, days[0], days.values[0], dt.date.min, -np.inf, pd.NA]
    assert_same(through_json(scalars), scalars)


KEYS = (
    st.none() | st.booleans() | st.integers() | st.sampled_from([*ODD, "nul\0l", "\udcff", "dict"])
)


@given(
    st.recursive(
        KEYS | st.floats(),
        lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(KEYS, inner),
    )
)
def test_plain_values(value):
    assert_same(through_json(value), value)


def test_an_unknown_tag_builds_nothing():
    with pytest.raises(ValueError, match="'os.getcwd' is not among"):
        unpack(Packed(["os.getcwd"]), {})


def test_odd_row_labels_become_text_with_a_warning(tmp_path):
    draws = made_draws(draws=3)
    draws.layout.units.index = [Fraction(i, 7) for i in range(18)]
    with pytest.warns(FanovaWarning, match="Fraction are saved as text"):
        path = saved(draws, tmp_path / "fit.nc")
    assert read_fit(path).draws.layout.units.index[1] == "1/7"


def test_other_programs_can_open_the_file(path):
    with xr.open_dataset(path, group="draws", engine="h5netcdf") as group:
        (effect,) = group.filter_by_attrs(long_name="effects > a").values()
        np.testing.assert_array_equal(effect, made_draws(draws=50).effects["a"])


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.9999])
def test_a_cut_file(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="cut short or damaged"):
        read_fit(path)


def test_one_changed_byte(path):
    content = bytearray(path.read_bytes())
    content[content.index(made_draws(draws=50).effects["b"].values.tobytes()) + 100] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="fails its checksum"):
        read_fit(path)


def test_a_newer_file(path):
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format 99, from a newer.*Install a newer"):
        read_fit(path)


def test_files_that_are_not_fits(tmp_path):
    (tmp_path / "data.csv").write_text("y,t\n1,2\n")
    xr.Dataset({"y": ("t", [1.0])}).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    for name, message in [
        ("data.csv", "not a saved fit"),
        ("data.nc", "not a saved fit"),
        ("absent.nc", "Cannot read"),
        ("", "is a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            read_fit(tmp_path / name)
