"""Zips, workbooks, code pages, and the dates of spreadsheets and climate models."""

import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fanova_jax as fj

CSV = "g,y\na,1.5\nb,2.5\n"
TABLE = pd.read_csv(io.StringIO(CSV))


def zipped(files):
    with zipfile.ZipFile(raw := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return io.BytesIO(raw.getvalue())


def assert_is_the_table(found):
    assert found.to_dict("list") == TABLE.to_dict("list")


@pytest.mark.parametrize("more", ["__MACOSX/._t.csv", "__MACOSX/", "d/.DS_Store", "Thumbs.db"])
def test_a_zip_of_one_table_and_clutter(more):
    assert_is_the_table(fj.read_table(zipped({more: "", "d/t.csv": CSV})))


def test_a_zip_of_a_workbook():
    TABLE.to_excel(book := io.BytesIO(), index=False)
    assert_is_the_table(fj.read_table(zipped({"t.xlsx": book.getvalue(), "__MACOSX/._t": ""})))


def test_a_zip_of_two_tables_names_them():
    with pytest.raises(fj.InputError, match="zip of 'a.csv'.*'b.csv'. Unpack it"):
        fj.read_table(zipped({"a.csv": CSV, "b.csv": CSV}))


def test_an_opendocument_sheet():
    def cell(value):
        kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
        return f'<table:table-cell office:value-type="{kind}"><text:p>{value}</text:p></table:table-cell>'  # noqa: E501

    rows = [TABLE.columns, *TABLE.to_numpy()]
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    files = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="one">{body}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>",
    }
    assert_is_the_table(fj.read_table(zipped(files)))


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("gbk", ["处理", "对照", "干旱"]),
        ("cp949", ["처리", "대조군", "가뭄"]),
        ("cp932", ["処理", "対照", "乾燥"]),
        ("big5", ["處理", "對照", "乾旱"]),
        ("cp1251", ["группа", "контроль", "засуха"]),
    ],
)
def test_a_short_file_in_a_code_page(encoding, words):
    raw = "{},y\n{},1\n{},2\n".format(*words).encode(encoding)
    with pytest.warns(fj.FanovaWarning, match="encoding="):
        table = fj.read_table(io.BytesIO(raw))
    assert [table.columns[0], *table.iloc[:, 0]] == words


def test_serial_dates_get_a_notice_whose_remedy_works():
    raw = b"date,y\n45292,1\n45293.5,2\n"
    with pytest.warns(fj.FanovaWarning, match=r"2024-01-01.*dates=\['date'\]"):
        fj.read_table(io.BytesIO(raw))
    with warnings.catch_warnings(action="error"):
        dates = fj.read_table(io.BytesIO(raw), dates=["date"])["date"]
        assert fj.read_table(io.BytesIO(raw), dates=[])["date"].iloc[0] == 45292
        assert fj.read_table(io.BytesIO(b"day,price\n1,45292\n"))["price"].iloc[0] == 45292
    assert dates.tolist() == [pd.Timestamp("2024-01-01"), pd.Timestamp("2024-01-02 12:00")]


def times_of(tmp_path, values, **attributes):
    data = xr.Dataset({"y": ("time", np.ones(len(values)))}, {"time": ("time", values, attributes)})
    data.to_netcdf(tmp_path / "t.nc", engine="h5netcdf")
    return fj.read_table(tmp_path / "t.nc")["time"].dt.strftime("%Y-%m-%d").tolist()


def test_a_calendar_without_leap_years(tmp_path):
    found = times_of(tmp_path, [58, 59, 365], units="days since 2000-01-01", calendar="noleap")
    assert found == ["2000-02-28", "2000-03-01", "2001-01-01"]


def test_months_since(tmp_path):
    found = times_of(tmp_path, [0, 1, 13.5], units="months since 1960-01-01")
    assert found == ["1960-01-01", "1960-02-01", "1961-02-15"]


def test_a_calendar_of_360_days_keeps_its_order_and_says_so(tmp_path):
    with pytest.warns(fj.FanovaWarning, match="360_day calendar"):
        found = times_of(tmp_path, [0, 59, 180], units="days since 2001-01-01", calendar="360_day")
    assert found == ["2001-01-01", "2001-03-01", "2001-07-02"]
