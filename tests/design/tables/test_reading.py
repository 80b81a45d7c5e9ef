import bz2
import datetime
import gzip
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from fanova_jax import FanovaWarning, InputError
from fanova_jax.design import columns
from fanova_jax.design.layout import build_layout
from fanova_jax.design.tables.reading import read_table

CLEAN = pd.DataFrame(
    {
        "région": ["NA", "NA", "None", "None", "Île, sud", "Île, sud"],
        "t": [1, 2] * 3,
        "y": [0.1, -1234.5, 0.30000000000000004, 4.0, np.nan, 1e-7],
    }
)
CSV = CLEAN.to_csv(index=False)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return from_content


def assert_clean(table):
    pd.testing.assert_frame_equal(table.reset_index(drop=True), CLEAN, check_exact=True)


VARIANTS = {
    "plain": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf16 unmarked": CSV.encode("utf-16-be"),
    "utf32": CSV.encode("utf-32"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "bzip2": bz2.compress(CSV.encode(), 1),
    "european": EUROPEAN,
    "european thousands": EUROPEAN.replace("1234", "1.234"),
    "spaced thousands": EUROPEAN.replace("-1234", "\u22121\xa0234"),
    "quoted thousands": CSV.replace("-1234.5", '"-1,234.5"'),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "declared separator": "sep=;\n" + EUROPEAN,
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="nan").replace(" 1 ", "   1  "),
    "titles": "Trial 3, spring\nBy hand, twice\n\n" + EUROPEAN,
    "padded title": "Trial 3,,\nExported,2024-01-31,\n,,\n" + CSV,
    "comment": "# one, two, three\n" + CSV,
    "blank rows": "\n" + CSV.replace("\n", "\n\n,,\n"),
    "blank columns": "".join(f",{line},,\n" for line in CSV.splitlines()),
    "stray spaces": EUROPEAN.replace(";", " ;\xa0"),
    "no-break spaces": CSV.replace(", sud", ",\xa0sud"),
    "repeated header": CSV.replace("None,1", "région,t,y\nNone,1"),
    "missing marks": CLEAN.to_csv(index=False, na_rep="#N/A"),
    "decomposed accents": CSV.replace("é", "e\u0301").replace("Î", "I\u0302"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", VARIANTS)
def test_ordinary_variants_give_the_clean_table(read, name):
    assert_clean(read(VARIANTS[name]))


def test_a_code_page_is_guessed_aloud_or_given(read):
    with pytest.warns(FanovaWarning, match="read as cp1252: line 1 then has 'région'"):
        assert_clean(read(CSV.encode("cp1252")))
    cities = ["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород"]
    text = "город,y\n" + "".join(f"{city},1\n" for city in cities)
    with pytest.warns(FanovaWarning, match="not UTF-8"):
        assert read(text.encode("cp1251"))["город"].tolist() == cities
    assert read("a,y\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["a"].tolist() == ["Łódź"]


def test_rows_are_indexed_by_their_line(read):
    table = read('Title\n\nnote,y\n"two\nlines",1\n\nb,oops\nc,3\n')
    assert table.index.tolist() == [4, 7, 8]
    with pytest.raises(InputError, match=r"not a number \('oops'\) in line 7"):
        columns.numbers(table, "y")


def test_text_among_decimal_commas_is_blamed_on_its_own_line(read):
    with pytest.raises(InputError, match=r"\('<0,1'\) in line 3\."):
        columns.numbers(read("a;y\np;1,5\nq;<0,1\nr;2,5\n"), "y")


def test_the_rest_of_the_file_or_an_option_settles_thousands(read):
    assert read("a;y\n0,5;1.234\n")["y"].tolist() == [1234]
    assert read("a;y\n0,5;1,234\n")["y"].tolist() == [1.234]
    assert read("a,y\np,1.234\n")["y"].tolist() == [1.234]
    assert read("a;y\np;1,234\n", decimal=".")["y"].tolist() == [1234]
    with pytest.raises(InputError, match="'0.5' in line 2, which is no number with decimal=','"):
        read("a;y\np;0.5\n", decimal=",")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;y\np;1,234\nq;12\n", "ambiguous in line 2: '1,234'"),
        ("a;y\np;1.234\n", "ambiguous in line 2: '1.234'"),
        ("a,t,y\np,1,2\nq,1,2,5\nr,1,2\n", "more values than the header.*line 3"),
        ("a,t,y\np,1,2,5\nq,1,2,5\n", "more values than the header.*lines 2, 3"),
        ("a,y\n" + "p,1\n" * 400 + "q,2,5\n", "more values than the header.*line 402"),
        ('a,y\np,1\n"q,2\nr,3\n', "Line 3 has a quote"),
        ('a,t,y\n"p,1,2\nq,1,2\nr",1,3\ns,1,2\n', "quote on line 2"),
        ("é,é,é\n".encode() + b"\xe9,1,2\n", "Line 2 is not utf-8"),
        (b"\xe9,y\n" + "é,1\n".encode(), "Line 1 is not utf-8"),
        ("", "empty"),
        (",,\n,,\n", "empty"),
        ("<html><body>", "markup"),
        (bytes(range(256)), "not text"),
        (b"PAR1 cut", "Parquet, but is cut short"),
        (b"PK\x03\x04 cut", "cut short"),
        (b"\x89HDF cut", "netCDF, but is cut short"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_unreadable_files_name_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(content)


def test_absent_files_and_other_objects(tmp_path):
    for source, message in [(tmp_path / "no.csv", "no such"), (tmp_path, "irectory"), (3, "int")]:
        with pytest.raises(InputError, match=message):
            read_table(source)


def test_what_may_hide_a_fault_is_announced(read):
    with pytest.warns(FanovaWarning, match="fewer than 3 fields in line 3"):
        read("a,t,y\np,1,2\nq,2\nr,1,\n")
    with pytest.warns(FanovaWarning, match="stray spaces"):
        assert read("a,y\np ,1\np,2\n")["a"].tolist() == ["p", "p"]


def test_odd_but_clear_headers(read):
    assert read(CLEAN.to_csv()).columns.tolist() == ["column 1", *CLEAN]
    assert read(",y\n0,1.5\n1,2.5\n").columns.tolist() == ["column 1", "y"]
    assert read("a,b\np,q\nr,s\n").shape == (2, 2)
    assert read("Author,Someone\n\nx,y\n1,2\n3,4\n").columns.tolist() == ["x", "y"]
    assert read("Author,Someone\nx,y\n1,2\n", header=2).columns.tolist() == ["x", "y"]
    assert read("Plate,,,\n,1,2,3\nA,4,5,6\nB,7,8,9\n").columns.tolist() == ["column 1", *"123"]
    assert read("a,b\np,q\n\nr,s\nt,NA\n").shape == (3, 2)
    assert read("x,y\n").shape == (0, 2)
    assert read("t\n0,5\n2\n1,25\n")["t"].tolist() == [0.5, 2, 1.25]
    assert read("event time\n2024-01-01 10:00\n2024-01-01 11:00\n").shape == (2, 1)


def test_labels_that_look_like_numbers_or_gaps_stay_labels(read):
    table = read("id,dose,step\n007,None,10\n7,10,NA\n07,2,2\n")
    assert table["id"].tolist() == ["007", "7", "07"]
    assert columns.factor(table, "dose").levels.tolist() == ["2", "10", "None"]
    np.testing.assert_array_equal(table["step"], [10, np.nan, 2])
    step = columns.factor(table, "step")
    assert step.levels.tolist() == ["2", "10", "NA"] and "line 3" in step.notices[0]


def test_dayfirst_settles_dates(read):
    text = "day,y\n01/02/2024,1\n"
    with pytest.raises(InputError, match="ambiguous dates: 01/02/2024"):
        columns.coordinates(read(text), "day")
    assert read(text, dayfirst=True)["day"].iloc[0] == pd.Timestamp("2024-02-01")
    assert read(text, dayfirst=False)["day"].iloc[0] == pd.Timestamp("2024-01-02")


def test_excel(tmp_path):
    path = tmp_path / "book.xlsx"
    times = {"day": [datetime.date(2024, 2, 1)], "lag": ["26:30:00"], "y": [1.234], "z": ["0,5"]}
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(times).to_excel(book, sheet_name="times", index=False)
        CLEAN.to_excel(book, sheet_name="data", index=False, startrow=3, startcol=1)
        book.sheets["data"]["A2"] = "A title"
    with pytest.warns(FanovaWarning, match="Read 'data', the largest"):
        table = read_table(path)
    pd.testing.assert_frame_equal(table.reset_index(drop=True), CLEAN)
    assert table.index[0] == 5
    other = read_table(path, sheet="times")
    assert columns.coordinates(other, "day").iloc[0] == pd.Timestamp("2024-02-01")
    assert columns.coordinates(other, "lag").iloc[0] == pd.Timedelta(hours=26.5)
    assert other[["y", "z"]].to_numpy().tolist() == [[1.234, 0.5]]
    with pytest.raises(InputError, match="no sheet 'x'"):
        read_table(path, sheet="x")


def test_binary_formats_and_frames(tmp_path):
    import polars as pl

    indexed = CLEAN.set_index(["région", "t"])
    dataset = indexed.to_xarray()
    CLEAN.to_parquet(tmp_path / "a.parquet")
    dataset.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    polars = pl.DataFrame(CLEAN.to_dict("list"))
    sources = [tmp_path / "a.parquet", tmp_path / "a.nc", dataset, dataset["y"], indexed]
    for source in [*sources, polars, polars.lazy(), CLEAN.to_dict("list"), io.StringIO(CSV)]:
        assert_clean(read_table(source))
    ordered = pl.DataFrame({"a": pl.Series(["hi", "lo"], dtype=pl.Enum(["lo", "hi"]))})
    assert columns.factor(read_table(ordered), "a").levels.tolist() == ["lo", "hi"]


def test_a_datasets_bounds_do_not_multiply_its_rows():
    dataset = CLEAN.set_index(["région", "t"]).to_xarray()
    dataset["t_bounds"] = ("t", "end"), [[0, 1], [1, 2]]
    dataset["t"].attrs["bounds"] = "t_bounds"
    assert_clean(read_table(dataset))


@pytest.mark.parametrize(
    ("names", "sites"),
    [
        ("-1;0,5;10", [-1, 0.5, 10]),
        ("day-1;day-2;day-10", [1, 2, 10]),
        ("400 nm;410 nm;420 nm", [400, 410, 420]),
        ("Jan;Feb;December", [1, 2, 12]),
        ("1970-01-02;1970-01-03;1970-01-05", [1, 2, 4]),
        ("0:00;12:00;36:00:00", [0, 0.5, 1.5]),
    ],
)
def test_wide_tables(read, names, sites):
    text = f"a;rep1;{names}\np;1;1;2;3,5\nq;1;4;5;6\n"
    for table, notices in [(read(text), 1), (read(text, wide=("t", "y")), 0)]:
        layout = build_layout("y ~ a", table, over="t")
        assert layout.sites.ravel().tolist() == sites
        assert layout.y.tolist() == [1, 2, 3.5, 4, 5, 6]
        assert len(layout.notices) == notices


def test_a_wide_table_of_two_responses_is_ambiguous(read):
    with pytest.raises(InputError, match="Either 'h1'.* or 'w1'"):
        read("a,h1,h2,h3,w1,w2,w3\np,1,2,3,4,5,6\n", wide=("t", "y"))


def test_a_plain_fit_imports_no_heavy_library():
    code = (
        "import io, sys; from fanova_jax.design import layout, trend;"
        "made = layout.build_layout('y ~ 1', io.StringIO('t,y\\n1,2\\n2,3'), over='t');"
        "trend.Trend('1', made.rows);"
        "print({'jax', 'formulaic', 'shapely', 'xarray', 'chardet'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
