import bz2
import gzip
import io
import lzma
import pickle
import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from narxsearch.errors import InputError
from narxsearch.reading import cells
from narxsearch.reading.formats import delimited, sources
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.reader import read_table
from tests.reading.tables import MESSY, NAN, assert_columns, extended, labels, read

CSV = b"u,y\n1.5,2\n2.5,4\n3.5,8\n"
U, Y = [1.5, 2.5, 3.5], [2, 4, 8]


def saved(write, *args, **kwargs):
    buffer = io.BytesIO()
    write(buffer, *args, **kwargs)
    return buffer.getvalue()


def zipped(buffer, **members):
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def workbook(buffer, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)


FORMATS = {
    "csv": CSV,
    "gzip": gzip.compress(CSV, mtime=0),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": saved(zipped, data=CSV),
    "xlsx": saved(workbook, data=[["u", "y"], *zip(U, Y, strict=True)]),
    "parquet": saved(pd.DataFrame({"u": U, "y": Y}).to_parquet),
    "mat": saved(savemat, {"u": U, "y": np.array([Y]).T, "fs": 10}),
    "mat structure": saved(savemat, {"log": {"u": U, "y": Y, "note": "text"}}, do_compression=True),
    "npz": saved(np.savez, u=U, y=Y, fs=10),
    "npy records": saved(np.save, np.rec.fromarrays([U, Y], names="u,y")),
}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("station.csv", {"missing": ("-999",)}),
        ("river.csv", {}),
        ("year_by_month.csv", {}),
        ("rig.dat", {}),
        ("meter.csv", {}),
        ("prices.csv", {}),
        ("sales.xlsx", {}),
    ],
)
def test_a_messy_file_reads_like_its_clean_twin(name, options):
    table = read_table(MESSY / name, ReadOptions(**options))
    clean = pd.read_csv((MESSY / "clean" / name).with_suffix(".csv"))
    if "time" in clean:
        assert labels(table) == clean.pop("time").tolist()
    for column in clean:
        np.testing.assert_allclose(table.numbers(column), clean[column], rtol=1e-15)


def test_matlab_vectors_stand_beside_a_scalar():
    clean = pd.read_csv(MESSY / "clean" / "rig.csv")
    table = read_table(MESSY / "rig.mat")
    assert table.names == ["u", "y"]
    np.testing.assert_allclose(table.frame(), clean, atol=1e-4)


def test_an_old_workbook():
    table = read_table(MESSY / "old.xls")
    assert_columns(table, y=[0.125, 1.125, 2.125])
    assert labels(table)[2] == "2024-01-03T00:00:00"


def test_what_was_done_is_said_in_one_line(caplog):
    read_table(MESSY / "meter.csv")
    (line,) = caplog.messages
    assert "sorted" in line and "averaged" in line and "2023-11-05T01:00" in line


def test_a_clean_file_draws_no_remark(caplog):
    read("time,y\n2024-01-01,1\n2024-01-02,2\n")
    assert caplog.messages == []


@pytest.mark.parametrize("kind", FORMATS)
def test_a_format_is_known_by_its_content(kind):
    assert_columns(read(FORMATS[kind]), u=U, y=Y)


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMATS["gzip"])))
    assert_columns(read_table("-"), u=U, y=Y)


def test_arrays_series_and_mappings():
    assert_columns(read_table(np.array([U, Y]).T), c1=U, c2=Y)
    assert_columns(read(saved(np.save, np.array([U, Y]))), c1=U, c2=Y)
    assert_columns(read_table(U), c1=U)
    assert_columns(read_table(pd.Series(U, name="u")), u=U)
    assert_columns(read_table({"u": np.array([U]).T, "y": pd.array([2, None, 8], "Int64")}), u=U, y=[2, NAN, 8])


@pytest.mark.parametrize("source", [None, 3, np.zeros((2, 2, 2)), {"u": [1], "y": [1, 2]}, pd.DataFrame(), [1j, 2j]])
def test_other_objects_are_refused(source):
    with pytest.raises(InputError):
        read_table(source)


def test_an_index_of_times_is_the_clock():
    frame = pd.DataFrame({"y": Y}, index=pd.period_range("2024Q1", periods=3, freq="Q"))
    assert labels(extended(read_table(frame), 1))[-1] == "2024-10-01T00:00:00"
    assert labels(read(saved(frame.to_parquet)))[1] == "2024-04-01T00:00:00"


def test_sheets_and_their_own_dates():
    rows = [[None, datetime(2024, 1, 2), time(hour), 1.234 + hour] for hour in range(3)]
    book = saved(workbook, notes=[["Read me"]], Data=[[], [None, "date", "time", "y"], *rows], old=[["z"], [1], [2]])
    assert labels(read(book))[2] == "2024-01-02T02:00:00"
    assert read(book, decimal="comma").numbers("y")[0] == 1.234
    assert read(book, sheet="OLD").names == read(book, sheet="3").names == ["z"]
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read(book, sheet="dta")


@pytest.mark.parametrize("content", [saved(np.save, np.array([{}, {}])), pickle.dumps(U)])
def test_nothing_is_unpickled(content):
    with pytest.raises(InputError, match="pickle"):
        read(content)


def test_an_absent_file_and_a_folder(tmp_path):
    for path, cause in ((tmp_path / "absent.csv", "No such file"), (tmp_path, "directory")):
        with pytest.raises(InputError, match=cause):
            read_table(path)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "npz"])
@pytest.mark.parametrize(("limit", "value"), [("MAX_ROWS", 2), ("MAX_COLUMNS", 1), ("MAX_CELLS", 5)])
def test_every_format_keeps_the_limits(monkeypatch, kind, limit, value):
    monkeypatch.setattr(cells, limit, value)
    with pytest.raises(InputError, match=f"limit is {value}"):
        read(FORMATS[kind])


def test_the_unpacked_size_is_limited(monkeypatch):
    for module in (cells, sources):
        monkeypatch.setattr(module, "MAX_UNPACKED_BYTES", 20_000)
    text, zeros = b"1\n" * 20_000, np.zeros(20_000)
    packed = [gzip.compress(text), saved(zipped, data=text), saved(np.savez_compressed, y=zeros)]
    packed += [
        saved(savemat, {"y": zeros}, do_compression=True),
        saved(pd.DataFrame({"y": ["a" * 99] * 999}).to_parquet),
    ]
    for content in packed:
        assert len(content) < 20_000
        with pytest.raises(InputError, match="unpacked"):
            read(content)


def test_a_plain_file_has_a_larger_limit_of_its_own(monkeypatch):
    for module in (cells, sources):
        monkeypatch.setattr(module, "MAX_UNPACKED_BYTES", 20_000)
    monkeypatch.setattr(sources, "MAX_FILE_BYTES", 40_000)
    assert read(b"1\n" * 20_000).rows == 20_000
    with pytest.raises(InputError, match="larger than the limit"):
        read(b"1\n" * 20_001)


def test_a_line_is_limited():
    with pytest.raises(InputError, match="line 2 is longer"):
        read("y\n" + "1" * (delimited.MAX_LINE_BYTES + 1))


@pytest.mark.parametrize("seed", range(60))
def test_any_dialect_reads_back_the_same(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    step = pick("h", "15min", "D", "B", "W-MON", "MS", "ME", "QS")
    times = pd.date_range(f"{random.integers(1975, 2015)}-{random.integers(1, 13)}-12", periods=100, freq=step)
    values = random.normal(size=(100, 2)) * 10.0 ** random.integers(-6, 7, 2)
    values[random.random(values.shape) < 0.05] = np.nan
    day = pick("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d")
    hour = pick(" %H:%M", " %H:%M:%S", " %I:%M %p") if step in ("h", "15min") else ""
    frame = pd.DataFrame({"Date": times.strftime(day + hour), "Température": values[:, 0], "y, kW": values[:, 1]})
    absent = random.choice(np.arange(3, 97), 4, replace=False)
    values[absent] = np.nan
    frame = frame.drop(absent)
    frame = pick(frame, frame[::-1], frame.sample(frac=1, random_state=seed))[list(random.permutation(frame.columns))]
    text = frame.to_csv(
        index=False, sep=pick(*",;\t|"), decimal=pick(*".,"), na_rep=pick("", "NA", "-", "#N/A"), quoting=pick(0, 1)
    )
    text = pick("", "Export\n\n", "# made by a logger\n", "Site: 4\nUnits: SI\n") + text + pick("", "\n\n", "\nEnd\n")
    content = text.replace("\n", pick("\n", "\r\n", "\r")).encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    table = read(pick(bytes, gzip.compress)(content))
    assert list(table.stamps(np.arange(table.rows))) == list(times)
    np.testing.assert_array_equal(table.frame()[["Température", "y, kW"]], values)


@pytest.mark.parametrize("kind", [*FORMATS, *(path.name for path in sorted(MESSY.glob("*.*")))])
def test_a_damaged_file_is_read_or_gets_our_message(kind):
    whole = FORMATS.get(kind) or (MESSY / kind).read_bytes()
    random, refused = np.random.default_rng(0), 0
    for attempt in range(3 if whole.startswith(b"MATLAB") else 25):
        content = bytearray(whole[: random.integers(len(whole))] if attempt % 4 == 0 else whole)
        for position in random.integers(len(content) or 1, size=3 if content else 0):
            content[position] = random.choice(list(b'\0\xff\n",;:-9e ')) if attempt % 2 else random.integers(256)
        try:
            table = read(bytes(content))
            assert len(extended(table, 1).frame()) == table.rows + 1
        except InputError as error:
            assert "\n" not in str(error)
            refused += 1
    assert refused


def test_a_matlab_file_that_crashes_scipy_gets_our_message():
    content = bytearray(FORMATS["mat"])
    content[content.index(np.float64(U[0]).tobytes()) - 8] = 0  # the type of the first variable's numbers
    with pytest.raises(InputError, match="damaged"):
        read(bytes(content))
