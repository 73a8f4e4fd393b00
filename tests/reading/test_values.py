import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from narxsearch.errors import InputError
from narxsearch.reading.reader import read_table
from narxsearch.reading.table import NO_EVENT
from narxsearch.reading.writing import csv_text
from tests.reading.tables import AWKWARD, MESSY, NAN, extended, read


def column(*cells, separator=";", **options):
    return read(f"n{separator}y\n" + "".join(f'1{separator}"{cell}"\n' for cell in cells), **options)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234,5", "987"], [1234.5, 987]),
        (["1,234.5", "12,34,567"], [1234.5, 1234567]),
        (["1\u202f234,5", "1'000"], [1234.5, 1000]),
        (["$1,200.50", "($3.25)", "-$4.5"], [1200.5, -3.25, -4.5]),
        (["12,5 %", "−3 €", "4,5-"], [12.5, -3, -4.5]),
        (["1.5D+02", "+.5", "１２", "1E3"], [150, 0.5, 12, 1000]),
        (["1.5 kWh", "2 kWh", "n/a"], [1.5, 2, NAN]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1", "NULL", "--", "?", "#DIV/0!", "None"], [1, NAN, NAN, NAN, NAN, NAN]),
        (["Yes", "no", "", "TRUE"], [1, 0, NAN, 1]),
    ],
)
def test_numbers_as_people_write_them(cells, expected):
    np.testing.assert_array_equal(column(*cells).numbers("y"), expected)


def test_a_doubtful_mark_is_settled_by_the_file_or_the_flag():
    assert read("a;y\n0,5;1.234\n1,5;987\n").numbers("y")[0] == 1234
    assert column("1,234", "987", separator=",").numbers("y")[0] == 1234
    assert column("1.234", "987", separator=",").numbers("y")[0] == 1.234
    assert column("1.234", "987", decimal="comma").numbers("y")[0] == 1234
    for table in (column("1.234", "987"), column("1,234", "987", separator="\t")):
        with pytest.raises(InputError, match="--decimal"):
            table.numbers("y")


@pytest.mark.parametrize("stray", ["error", "about 2.5", "<0.1", "inf", "1e999", "1,5", "1.2.3", "1.2M"])
def test_stray_text_is_an_error_that_names_the_line(stray):
    table = column("1.5", stray, "2.5", "3.5")
    assert table.levels("y") == () and "y" in table.numeric_names
    with pytest.raises(InputError, match="line 3"):
        table.numbers("y")


def test_a_spoilt_first_or_last_row_is_not_taken_for_a_title_or_footer():
    for text in ("u,y\n1,error\n2,3\n4,5\n", "u,y\n2,3\n4,5\n6,error\n", "y\nabout 1.5\n2\n3\n", "y\nabout 1\n2\n3\n"):
        with pytest.raises(InputError, match="not a number"):
            read(text).numbers("y")


def test_missing_takes_words_and_numbers_however_written():
    table = column("1,5", "-999,0", "Error", "inf", missing=("-999", "error", "inf"))
    np.testing.assert_array_equal(table.numbers("y"), [1.5, NAN, NAN, NAN])


def test_a_likely_sentinel_draws_a_warning(caplog):
    column(990, 995, 999, 993, 997)
    assert caplog.messages == []
    read_table(MESSY / "station.csv")
    assert "--missing -999" in caplog.text


def test_few_valued_text():
    table = column("rain", "Sun", "", "sun ", "None")
    levels = table.levels("y")
    assert levels == ("None", "Sun", "rain") and table.numeric_names == ["n"]
    np.testing.assert_array_equal(table.codes("y", levels), [2, 1, NAN, 1, 0])
    assert column("none").codes("y", levels).tolist() == [0]
    assert column("no", "No").codes("y", ("all", "no", "some")).tolist() == [1, 1]
    with pytest.raises(InputError, match="'snow'"):
        column("snow").codes("y", levels)


def test_names_are_matched_loosely():
    table = read('"Flow, m3/s", Rain ,a,A\n1,2,3,4\n')
    assert table.split_names("rain,flow,m3/s, other") == ["Rain", "Flow, m3/s", "other"]
    assert table.resolve("A") == "A" and table.has(" RAIN") and not table.has("snow")
    with pytest.raises(InputError, match="Did you mean 'Rain'"):
        table.resolve("rian")


def test_any_float_reads_back_exactly():
    values = np.random.default_rng(0).integers(0, 2**64, 5000, dtype=np.uint64).view(float)
    values = values[np.isfinite(values)]
    np.testing.assert_array_equal(read(csv_text(pd.DataFrame({"y": values}))).numbers("y"), values)


def test_written_text_cannot_run_as_a_formula():
    frame = pd.DataFrame({"=A1": ["@SUM(1)", " +x", "-2", "a;=b"], "y": [-1.5, NAN, -3e-9, 0]})
    assert csv_text(frame) == "'=A1,y\n'@SUM(1),-1.5\n' +x,\n-2,-3e-09\na;'=b,0.0\n"


@pytest.mark.parametrize("text", ["a;=1", 'a;"=1', "a; +1", "a;＝1", "a\t@x", "a\n-x", '"=1', Path("a;=1")])
def test_no_separator_brings_a_formula_to_the_front_of_a_cell(text):
    written = csv_text(pd.DataFrame({text: pd.Series([text], dtype="category"), "y": [text]}))
    assert not any(re.match(r'[\s"]*[=＝+@-]', cell) for cell in re.split("[;,\t\n]", written))


def test_corrupt_cells_are_named_at_once_and_one_flag_makes_them_gaps():
    rows = [[f"2024-01-{day:02d}", f"{day},5", f"{day},25"] for day in range(1, 21)]
    rows[3][2], rows[8][2], rows[12][1], rows[15][2] = "?0.2", "5,NaN", "ERR", "inf"
    text = "date;u;y\n" + "\n".join(map(";".join, rows))
    with pytest.raises(InputError, match=r"'\?0.2' in line 5, '5,NaN' in line 10, 'inf'.*unreadable.*'ERR' in line 14"):
        read(text).numbers("y")
    text = text.replace("2024-01-07", "2024-0?-07").replace("18,5;", "18;5;")
    table = read(text, missing=("unreadable",))
    assert np.flatnonzero(np.isnan(table.numbers("y"))).tolist() == [3, 6, 8, 15, 17]
    assert np.flatnonzero(np.isnan(table.numbers("u"))).tolist() == [6, 12, 17]


@pytest.mark.parametrize("mark", ["Fair", "x", "1", "yes"])
def test_a_blank_in_an_event_column_is_no_event(mark):
    table = column("", mark, "", "", mark)
    levels = table.levels("y")
    assert levels == (NO_EVENT, mark) and extended(table, 1).codes("y", levels).tolist() == [0, 1, 0, 0, 1, 0]
    assert column("", "").codes("y", levels).tolist() == [0, 0]
    assert column("0", "0").codes("y", levels).tolist() == [0, 0]
    assert NO_EVENT not in column("", mark, "", reader_version="1").levels("y")


def test_events_are_told_from_gaps():
    assert read_table(AWKWARD / "holidays.csv").levels("event") == (NO_EVENT, "Fair", "Market", "Parade")
    assert column(1, 0, "", 1, 0).levels("y") == column(2.5, "", "", 3).levels("y") == ()


@pytest.mark.parametrize("units", ["-,-,-", "volts,metres,litres", "1,mm,kg", "mV,Ohm,counts", "in,ft,lbf", "V,-,s"])
def test_a_row_of_units_without_a_clock(units):
    table = read(f"u,v,y\n{units}\n" + "".join(f"{row}.5,{row % 3},{row % 2}\n" for row in range(6)))
    assert (table.names, table.rows) == (["u", "v", "y"], 6)


@pytest.mark.parametrize("name", ["y\u200e", "\u200fמכירות", "\u202bא, ב\u202c"])
def test_a_name_with_a_direction_mark_is_found_as_written(name):
    assert read("y,y\u200e\n1,2\n3,4\n").numbers("y\u200e").tolist() == [2, 4]
    table = read(f'u,"{name}"\n1,2\n3,4\n', values=[name])
    assert table.numbers(*table.split_names(name)).tolist() == [2, 4]
