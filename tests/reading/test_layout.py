import pytest

from narxsearch.errors import InputError
from tests.reading.tables import NAN, assert_columns, labels, read

BODY = "1.5,2\n2.5,4\n3.5,8\n"


@pytest.mark.parametrize(
    "text",
    [
        "Bench 2, step test\nu,y\n" + BODY,
        "rate,100\nsamples,3\n\nu,y\n" + BODY,
        "rate,samples\n100,3\n\nu,y\n" + BODY,
        "u,y\n[V],[m/s]\n" + BODY,
        "u,y\nV,rpm\n" + BODY,
        "Signals,\nu,y\n" + BODY,
        "u,y\n" + BODY + "Total,14\n",
        "u,y\n" + BODY + "\nExported,2024-01-01\n3 rows in all\n",
        "u,y\n" + BODY + ",\n,\n",
        "u,y\n1.5,2\n\n2.5,4\n  \n# paused\n3.5,8",
        "u,y\n1.5,2\nu,y\n2.5,4\n3.5,8\n",
        "# u,y\n" + BODY,
        "# u y\n" + BODY.replace(",", " "),
        "sep=;\nu;y\n" + BODY.replace(",", ";"),
        "```csv\nu,y\n" + BODY + "```\n",
        "| u | y |\n|---|---|\n| 1.5 | 2 |\n| 2.5 | 4 |\n| 3.5 | 8 |\n",
        '"u" "y"\n1.5 2\n2.5 4\n3.5 8\n',
        "  u     y\n 1,5    2\n 2,5    4\n 3,5    8\n",
        "u\ty\n1.5\t\t2\n2.5\t4\n3.5\t\t8\n",
        ' u , "y" ,\n1.5, 2,\n2.5, "4",\n3.5, 8,\n',
        ",u,y\n0,1.5,2\n1,2.5,4\n2,3.5,8\n",
        '"u" "y"\n"1" 1.5 2\n"2" 2.5 4\n"3" 3.5 8\n',
    ],
)
def test_the_table_is_found(text):
    assert_columns(read(text), u=[1.5, 2.5, 3.5], y=[2, 4, 8])


@pytest.mark.parametrize("above", ["", "A step test\n", "% input, output\n", "# step test on bench 2\n"])
def test_no_header(above):
    assert_columns(read(above + BODY.replace(",", "\t")), c1=[1.5, 2.5, 3.5], c2=[2, 4, 8])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('y\n""\n1\n""\n3\n""\n""\n', [NAN, 1, NAN, 3, NAN, NAN]),
        ("y\n1\n\n3\n4\n\n\n", [1, NAN, 3, 4]),
        ("y\n\n1\n\n2\n\n3\n\n", [1, 2, 3]),
        ("y\nNaN\n#N/A\n3\nNA\n", [NAN, NAN, 3, NAN]),
        ("y\n1,5\n2\n3,25\n", [1.5, 2, 3.25]),
        ("y\n1,5\n2,5\n", [1.5, 2.5]),
        ("y\n1 234,5\n2 345,5\n", [1234.5, 2345.5]),
    ],
)
def test_one_column(text, expected):
    assert_columns(read(text), y=expected)


def test_a_row_of_empty_cells_keeps_its_place(caplog):
    assert_columns(read("u,y\n1,2\n,\n3,4\n5,\n6\n"), u=[1, NAN, 3, 5, 6], y=[2, NAN, 4, NAN, NAN])
    assert "1 empty row" in caplog.text and "line 6" in caplog.text


def test_a_row_that_counts_from_zero_is_data_unless_pandas_wrote_it_as_a_header():
    assert_columns(read("a,b,c\n0,1,2\n1.5,1.5,3.5\n"), a=[0, 1.5], b=[1, 1.5], c=[2, 3.5])
    assert read("0,1,2\n1,1,3\n").rows == 2
    assert read(",0,1\n0,1.5,2.5\n1,2.5,3.5\n").names == ["0", "1"]


def test_a_first_row_with_a_spoilt_date_is_not_a_title():
    with pytest.raises(InputError, match="'soon' in column 'date', line 2"):
        read("date,y\nsoon,1\n2024-01-02,2\n2024-01-03,3\n2024-01-04,4\n")


def test_names_are_made_unique_and_may_span_lines():
    assert read('"flow\n(m3/s)",y,y,\n1,2,3,4\n').names == ["flow (m3/s)", "y", "y_2", "c4"]


def test_a_date_and_time_between_spaces():
    for header in ("time y", "date time y"):
        table = read(f"{header}\n2024-01-01 10:00 1\n2024-01-01 11:00 2\n")
        assert (table.names, labels(table)[1]) == (["y"], "2024-01-01T11:00:00")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("u,y\n", "no rows"),
        ("u,y\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 cells"),
        ("time,y\n2024-01-01,1,5\n2024-01-02,2,5\n", "needs quotes"),
        ("u y z\n1 2 3\n4 5\n6 7 8\n", "line 3 has 2 cells"),
        ('u,y\n1,2\n3,"4\n5,6\n7,8\n', "line 3 has a quote"),
        ('u,y\n1,2\n3,"4\n5,6"\n7,8\n', "line 3 has a quote"),
        ("<!DOCTYPE html>\n<p>Sign in</p>", "HTML"),
    ],
)
def test_a_broken_layout_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("name", "encoding", "flag"),
    [("Größe", "utf-16-le", None), ("Größe €", "cp1252", None), ("Температура воздуха", "cp1251", None),
     ("Zużycie", "cp1250", "cp1250")],
)  # fmt: skip
def test_encodings(name, encoding, flag):
    assert read(f"{name};y\n1;2\n".encode(encoding), encoding=flag).names == [name, "y"]


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("Year,Q1,Q2,Q3,Q4,Total\n2020,1,2,3,4,10\n2021,5,6,,,11\n", "2020-04-01T00:00:00"),
        ("Year," + ",".join(map(str, range(1, 13))) + "\n2020,1,2,3,4,5,6,,,,,,\n", "2020-02-01T00:00:00"),
        ("Month,2020,2021\nJan,1,\nFeb,2,\nMar,3,\nApr,4,\nMay,5,\nJun,6,\n", "2020-02-01T00:00:00"),
        ("Date,00:00,06:00,12:00,18:00\n2020-01-01,1,2,3,4\n2020-01-02,5,6,,\n", "2020-01-01T06:00:00"),
    ],
)
def test_a_folded_series_is_joined(text, second):
    table = read(text)
    assert_columns(table, value=[1, 2, 3, 4, 5, 6])
    assert labels(table)[1] == second
