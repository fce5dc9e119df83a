"""The table reader: every way of saving a table gives the same cells, or a message that names the cause."""

import gzip
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsens import InputError
from jaxsens.data import delimited, memory, tables
from jaxsens.data.numbers import to_numbers
from jaxsens.data.tables import read_table
from jaxsens.data.text import decode
from jaxsens.data.times import show_date, to_times

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)
CLEAN = "name,low,high\nJosé,1.5,2000.25\nAnn,-3.25,4\nBo,5,6.5\n"
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "semicolons and commas": CLEAN.replace(",", ";").replace(".", ",").replace("2000", "2.000"),
    "thousands": CLEAN.replace("2000.25", '"$2,000.25"').replace("-", "−"),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "quoted": "".join(", ".join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in CLEAN.split()),
    "header case": CLEAN.replace("name,low,high", "Name , LOW,Hi gh"),
    "titles": "sep=,\nReport, for March\nExported,2024-01-31\n\n" + CLEAN,
    "units": CLEAN.replace("high\n", "high\n,kg,kg\n"),
    "empty rows": CLEAN.replace("Ann", "\n  \n,,\nAnn") + ",,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n").replace("high,", "high"),
    "totals": CLEAN + "Total,3.25,2010.75\n",
}


def saved(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def column(*cells):
    return read_table(pd.DataFrame({"x": cells})).column("x")


def assert_clean(table):
    assert table.column("name").text().to_pylist() == ["José", "Ann", "Bo"]
    numbers = to_numbers([table.column("low"), table.column("high")])
    np.testing.assert_array_equal(numbers, [[1.5, -3.25, 5], [2000.25, 4, 6.5]])


@pytest.mark.parametrize("variant", SAVED)
def test_every_way_of_saving_gives_the_same_cells(tmp_path, variant):
    table = read_table(saved(tmp_path, SAVED[variant]))
    assert_clean(table)
    assert bool(table.warnings) == (variant == "totals")


def test_workbooks_and_parquet(tmp_path):
    frame, book = pd.read_csv(saved(tmp_path, CLEAN)), tmp_path / "book.xlsx"
    frame.set_index("name").to_parquet(tmp_path / "table.parquet")
    assert_clean(read_table(tmp_path / "table.parquet"))
    with pd.ExcelWriter(book) as writer:
        pd.DataFrame({"Read me": ["Figures for March"]}).to_excel(writer, sheet_name="About", index=False)
        frame.to_excel(writer, sheet_name="March", index=False, startrow=2, startcol=1)
    assert_clean(read_table(book))
    assert read_table(book).lines.tolist() == [4, 5, 6]
    with pd.ExcelWriter(book, mode="a") as writer:
        frame.to_excel(writer, sheet_name="April", index=False)
    with pytest.raises(InputError, match="sheets 'March', 'April'"):
        read_table(book)
    assert_clean(read_table(book, sheet="april"))


def test_line_numbers_count_titles_blanks_and_quoted_line_ends(tmp_path):
    table = read_table(saved(tmp_path, 'Title\n\na,b,c\n1,2,"two\nlines"\n\n \n3,4,z\n5,oops,z\n'))
    assert table.lines.tolist() == [4, 8, 9]
    with pytest.raises(InputError, match="line 9, column 'b': 'oops' is not a number"):
        to_numbers([table.column("b")])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows of data"),
        ("1,2\n3,4\n", "no row of column names"),
        ("a,b\n1,2\n3,4\n5,6,7\n8,9\n", "line 4 has 3 cells"),
        ("a,b\n1,2\n3,4\n5", "line 4 has 1 cell"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "cells|column names"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z"\n7,8,w\n', "line 2 opens a quote"),
        ("a,A \n1,2\n", "unknown column 'b'"),
        ("a,b,b\n1,2,3\n", "2 columns named 'b'"),
        ("a;b\n1,234;5\n", "decimal mark or a thousands mark"),
        ("a;b\n1.234;5\n", "decimal mark or a thousands mark"),
        ("a;b\n1,5;2,5\n1.5;2\n", "line 3.*does not fit the decimal mark"),
        ("a,b\n1,inf\n", "not a finite number"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "not a text file"),
        (b"PK\x03\x04junk", "not a whole xlsx"),
        ('[{"a": 1, "b": 2}]', "is JSON"),
        (b"PAR1junk", "not a whole Parquet"),
        (b"\xd0\xcf\x11\xe0", "save it as plain xlsx"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot read"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table = read_table(saved(tmp_path, content))
        to_numbers([table.column("a"), table.column("b")])


def test_limits_and_absent_files(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cannot read"):
        read_table(tmp_path / "absent.csv")
    monkeypatch.setattr(tables, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read_table(saved(tmp_path, CLEAN))


@pytest.mark.parametrize("remark", ["# a remark", "remark 12", "a remark, with a comma", ""])
@pytest.mark.parametrize("count", [199, 200, 230, 1000])
def test_the_limit_on_lines_above_the_names(tmp_path, remark, count):
    path = saved(tmp_path, f"{remark}\n" * count + CLEAN)
    if count < 200:
        assert_clean(read_table(path))
    else:
        with pytest.raises(InputError, match="first 200 lines"):
            read_table(path)


@pytest.mark.parametrize("error", [MemoryError(), pa.ArrowMemoryError("malloc"), pa.ArrowInvalid("std::bad_alloc")])
def test_running_out_of_memory_is_named(tmp_path, monkeypatch, error):
    def fail(*args, **options):
        raise error

    frame = pd.read_csv(saved(tmp_path, CLEAN))
    frame.to_parquet(tmp_path / "table.parquet")
    frame.to_excel(tmp_path / "table.xlsx")
    monkeypatch.setattr(delimited.csv, "read_csv", fail)
    monkeypatch.setattr(pd, "read_parquet", fail)
    monkeypatch.setattr("openpyxl.load_workbook", fail)
    for ending in ("csv", "parquet", "xlsx"):
        with pytest.raises(InputError, match="too large for the memory"):
            read_table(tmp_path / f"table.{ending}")


def test_a_small_file_that_unpacks_hugely(tmp_path, monkeypatch):
    frame = pd.DataFrame({"a": [1.5] * 20_000})
    frame.to_csv(tmp_path / "table.gz", index=False)
    frame.to_parquet(tmp_path / "table.parquet")
    frame[:5000].to_excel(tmp_path / "table.xlsx", index=False)
    monkeypatch.setattr(memory, "_room", lambda: 300_000)
    for ending in ("gz", "parquet", "xlsx"):
        with pytest.raises(InputError, match=r"once unpacked, is too large to read in .* of memory"):
            read_table(tmp_path / f"table.{ending}")


@pytest.mark.parametrize("workbook", [False, True])
@pytest.mark.parametrize(
    ("below", "warning"),
    [
        ("\nname,low,high\nCy,1,2\n", "first table.*s 6 to 7"),
        ("April\nname,low,high\nCy,1,2\n", "first table.*s 5 to 7"),
        ("\nStaff\nday,count\n" + "2024-01-31,4\n" * 9, "first table.*s 6 to 16"),
        ("\na,b,c,d,e\n" + "1,2,3,4,5\n" * 9, "first table.*s 6 to 15"),
        ("\nCopyright 2024 Someone, Inc.\n", "below the table.* 6 "),
        ("Downloaded on 2024-01-31 at 10:05\n", "below the table.* 5 "),
    ],
)
def test_what_follows_the_table_is_left_out_with_a_warning(tmp_path, below, warning, workbook):
    path = saved(tmp_path, CLEAN + below)
    if workbook:
        rows = pd.Series((CLEAN + below).splitlines()).str.split(",", expand=True)
        rows.to_excel(path := tmp_path / "book.xlsx", header=False, index=False)
    table = read_table(path)
    assert_clean(table)
    assert re.search(warning, table.warnings[0])


def test_rows_of_the_same_table_are_not_taken_for_another(tmp_path):
    table = read_table(saved(tmp_path, CLEAN.replace("Ann", "name,low,high\nAnn")))
    assert_clean(table)
    assert "recur on line 3" in table.warnings[0]
    table = read_table(saved(tmp_path, "name,outcome,wait\nAl,served,1\n\nBo,left,\n\nCy,served,2\n\nDi,left,\n"))
    assert (table.lines.tolist(), table.warnings) == ([2, 4, 6, 8], ())


def test_options_settle_what_is_ambiguous(tmp_path):
    assert to_numbers([column("1,234")], ",")[0] == [1.234]
    assert to_numbers([column("1,234")], ".")[0] == [1234]
    path = saved(tmp_path, "цена,b\n1,2\n".encode("cp1251"))
    assert "name the encoding" in read_table(path).warnings[0]
    assert read_table(path, encoding="cp1251").names == ("цена", "b")
    with pytest.raises(InputError, match=r"2024-02-01 \(dmy\) or 2024-01-02 \(mdy\)"):
        to_times(column("01/02/2024"))
    assert show_date(to_times(column("01/02/2024"), "mdy").seconds[0]) == "2024-01-02"


@quick
@given(
    st.text(st.characters(categories=["L", "N", "P"], max_codepoint=0x4FFF)),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_configs_from_windows_editors_decode(text, encoding):
    assert decode(f"# {text}\r\nx = 1\r\n".encode(encoding), "c.toml") == f"# {text}\nx = 1\n"


@quick
@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_survive_any_marks(values, marks):
    cells = [f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    assert to_numbers([column(*cells)])[0].tolist() == [float(f"{value:.2f}") for value in values]


@quick
@given(st.lists(st.sampled_from([*'ab01239,;\t\n\n "-./:T%é', "2024", "12:30", "Jan"]), max_size=40))
def test_any_text_is_read_or_refused(tmp_path_factory, pieces):
    try:
        table = read_table(saved(tmp_path_factory.getbasetemp(), "a,b\n" * (len(pieces) % 2) + "".join(pieces)))
    except InputError:
        return
    for index in range(len(table.names)):
        for read in (to_times, lambda cells: to_numbers([cells])):
            try:
                read(table.at(index))
            except InputError as error:
                assert "line" in str(error)
