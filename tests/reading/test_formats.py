import bz2
import io
import zipfile
from datetime import date

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from nptdms import ChannelObject, TdmsWriter

from narxsearch.errors import InputError
from narxsearch.reading import cells
from narxsearch.reading.formats import arrays
from narxsearch.reading.formats.frames import like_source
from narxsearch.reading.reader import read_table
from tests.reading.tables import AWKWARD, assert_columns, labels, read
from tests.reading.test_reader import CSV, U, Y, saved, zipped


def matlab_73(**variables):
    """HDF5 as MATLAB lays it out: behind a header, by column, with a class on each variable."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file.create_dataset(name, data=np.atleast_2d(values), compression="gzip")
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if "note" in name else "double")
        file["elsewhere"] = h5py.ExternalLink("absent.h5", "/y")
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]


def tdms(buffer, **properties):
    with TdmsWriter(buffer) as writer:
        channels = [ChannelObject("rig", name, np.array(v, float), properties) for name, v in (("u", U), ("y", Y))]
        writer.write_segment([ChannelObject("setup", "gain", np.array([1.0, 2.0])), *channels])


def ods(buffer, **columns):
    pd.DataFrame(columns).to_excel(buffer, engine="odf", index=False)


FORMATS = {
    "matlab": matlab_73(u=U, y=Y, fs=10, note=[104, 105, 33, 33]),
    "matlab structure": matlab_73(**{"log/u": U, "log/y": Y}),
    "tdms": saved(tdms),
    "ods": saved(ods, u=U, y=Y),
    "bzip2": bz2.compress(CSV, 1),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_a_format_is_read_within_the_limits(kind, monkeypatch):
    assert_columns(read(FORMATS[kind]), u=U, y=Y)
    with pytest.raises(InputError):
        read(FORMATS[kind][: 600 if "matlab" in kind else 40])
    monkeypatch.setattr(cells, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limit is 2"):
        read(FORMATS[kind])


def test_small_files_that_unpack_to_too_much_are_refused(monkeypatch):
    with zipfile.ZipFile(io.BytesIO(FORMATS["ods"])) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    repeated = b'<table:table-row table:number-rows-repeated="20000000">'
    members["content.xml"] = members["content.xml"].replace(b"<table:table-row>", repeated)
    with pytest.raises(InputError, match="20,000,000 rows"):
        read(saved(zipped, **members))
    for module in (cells, arrays):
        monkeypatch.setattr(module, "MAX_UNPACKED_BYTES", 50_000)
    content = matlab_73(y=np.zeros(20_000))
    with pytest.raises(InputError, match="unpacked"):
        read(content)
    assert len(content) < 50_000


def test_times_in_tdms_and_ods():
    assert labels(read(saved(tdms, wf_increment=0.5, wf_start_offset=1.0))) == [1, 1.5, 2]
    assert read(FORMATS["tdms"], sheet="setup").names == ["gain"]
    assert (
        labels(read(saved(ods, at=pd.date_range("2024-01-01", periods=3, freq="h"), y=Y)))[2] == "2024-01-01T02:00:00"
    )


@pytest.mark.parametrize("form", ["as it is", "commas", "decimal commas", "with times", "two segments"])
def test_labview(form):
    text = (AWKWARD / "bench.lvm").read_text()
    head, samples = (part.splitlines(keepends=True) for part in text.split("Comment\n"))
    if form == "with times":
        head = [line.replace("X_Columns\tNo", "X_Columns\tOne") for line in head]
        samples = [f"{row / 100}{line}" for row, line in enumerate(samples)]
    if form == "two segments":
        samples[20:20] = [*head[10:], "Comment\n"]
    text = "".join([*head, "Comment\n", *samples])
    table = read({"commas": text.replace("\t", ","), "decimal commas": text.replace(".", ",")}.get(form, text))
    assert table.names == ["drive", "travel"] and labels(table) == [row / 100 for row in range(40)]
    np.testing.assert_array_equal(table.numbers("travel"), 2 + np.arange(40) / 2)


def test_oscilloscopes():
    table = read_table(AWKWARD / "scope.csv")
    assert labels(table) == [row / 500 for row in range(40)]
    np.testing.assert_allclose(table.numbers("CH2"), np.linspace(1, 2.56, 40))
    for text in (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1.0e-03,1.0e-03\n0,1.5,2,\n1,2.5,4,\n2,3.5,8,\n",
        "x-axis,1,2\nsecond,Volt,Volt\n-1.0E-03,+1.5E+00,2\n+0.0E+00,2.5,4\n+1.0E-03,3.5,8\n",
        "Model,MSO\nRecord Length,3\n\nTIME,CH1,CH2\n-1e-3,1.5,2\n-2.47e-17,2.5,4\n1e-3,3.5,8\n",
        '"Record Length",3,"Points",-0.001,1.5,,"Record Length",3,"Points",-0.001,2\n'
        "Source,CH1,,0,2.5,,Source,CH2,,0,4\n,,,0.001,3.5,,,,,0.001,8\n",
    ):
        table = read(text)
        assert_columns(table, CH1=U, CH2=Y)
        assert labels(table) == [-0.001, 0, 0.001]


def test_frames_come_back_as_their_own_kind():
    frame = pl.DataFrame({"day": [date(2024, 1, day) for day in (1, 2, 3)], "u": U, "y": Y})
    for source, kind in ((frame, pl.DataFrame), (frame.lazy(), pl.DataFrame), (frame.to_arrow(), pa.Table)):
        table = read_table(source)
        assert_columns(table, u=U, y=Y)
        result = like_source(table.frame(), source)
        assert isinstance(result, kind) and pl.DataFrame(result)["time"].equals(frame["day"], check_dtypes=True)
    assert_columns(read_table(frame["u"]), u=U)
    assert_columns(read_table(frame.drop("day"), values=["c2"]), c1=U, c2=Y)
    assert isinstance(like_source(table.frame(), "data.csv"), pd.DataFrame)
