import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest

from narxsearch.errors import InputError
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.panel import names_its_series, read_panel
from narxsearch.reading.reader import read_table
from tests.reading.tables import AWKWARD, MESSY, NAN
from tests.reading.test_calendars import CALENDARS


def long(**series):
    frames = [pd.DataFrame({"unique_id": key, "ds": t, "y": np.arange(len(t)) + 1.0}) for key, t in series.items()]
    return pd.concat(frames, ignore_index=True)


def parts(panel, name="y"):
    return np.split(panel.table.numbers(name), panel.offsets[1:-1])


def times(panel, series):
    return list(panel.table.stamps(np.arange(*panel.offsets[series : series + 2])))


DAYS = pd.date_range("2024-01-01", periods=40)
CLOCKS = {step: pd.date_range("2023-10-02", periods=90, freq=step) for step in ("h", "D", "B", "W", "MS", "QE", "YS")}
CLOCKS |= {kind: CALENDARS[kind][0] for kind in ("office", "15th and last", "4-5-4")}
CLOCKS |= {"zone": pd.date_range("2023-10-27", periods=90, freq="h", tz="Europe/Berlin"), "count": pd.Index(range(90))}


@pytest.mark.parametrize("kind", CLOCKS)
def test_shuffled_series_of_any_start_and_length_find_their_rows(kind):
    line, random = CLOCKS[kind], np.random.default_rng(0)
    starts = np.r_[0, random.integers(0, 30, 11)]
    stops = np.r_[len(line) - 3, random.integers(35, len(line) - 3, 11)]
    rows = [(k % 3, f"i{k // 3}", at) for k in range(12) for at in range(starts[k], stops[k]) if at != 31 + k % 2]
    frame = pd.DataFrame(rows, columns=["store", "item", "y"]).sample(frac=1, random_state=0)
    frame["time"] = line[frame["y"]]
    panel = read_panel(frame, ids="store,item", values=["y"])
    assert panel.table.names == ["y"] and panel.notes == {}
    later = read_panel(frame, ids=["Store", "item"], values=["y"], clock=panel.clock).extended(3)
    for series, (store, item) in enumerate(later.ids.itertuples(index=False)):
        k = store + 3 * int(item[1:])
        expected = np.arange(starts[k], stops[k] + 3)
        assert times(later, series) == list(line[expected])
        np.testing.assert_array_equal(later.positions[later.series_of_rows() == series], expected)
        gaps = (expected == 31 + k % 2) | (expected >= stops[k])
        np.testing.assert_array_equal(parts(later)[series], np.where(gaps, NAN, expected))


def test_weeks_that_end_on_different_days():
    weeks = {day: pd.date_range("2024-01-01", periods=12, freq=f"W-{day}") for day in ("MON", "THU", "SAT", "SUN")}
    panel = read_panel(long(**{day: line[:10] for day, line in weeks.items()})).extended(2)
    assert [times(panel, series) for series in range(4)] == [list(line) for line in weeks.values()]


def test_one_bad_series_never_fails_the_rest():
    frame = long(
        a=DAYS,
        b=DAYS[5:],
        c=DAYS[:30],
        single=DAYS[:1],
        twice=DAYS[[0, 1, 1, 2]],
        empty=DAYS[:5],
        typo=DAYS[:5].append(pd.DatetimeIndex(["2204-01-06"])),
        undated=pd.DatetimeIndex([None]),
        word=DAYS[:3],
    ).astype({"y": object})
    frame.loc[frame["unique_id"] == "empty", "y"] = None
    frame.loc[len(frame) - 2, "y"] = "?0.2"
    panel = read_panel(frame)
    assert panel.lengths.tolist() == [40, 35, 30, 1, 3, 5, 5, 1, 3] and parts(panel)[4].tolist() == [1, 2.5, 4]
    assert panel.measured_rows("y").tolist() == [40, 35, 30, 1, 3, 0, 5, 0, 3]
    assert {note: panel.ids["unique_id"][series].tolist() for note, series in panel.notes.items()} == {
        "corrupt cells in 'y' are gaps": ["word"],
        "rows far in time from the others are dropped": ["typo"],
        "the rows of repeated times are averaged": ["twice"],
        "a single row": ["single", "undated"],
        "no value of 'y'": ["empty", "undated"],
    }


def test_a_series_of_another_step_does_not_set_the_clock():
    panel = read_panel(long(a=DAYS, b=DAYS, hourly=pd.date_range("2024-01-01", periods=900, freq="h")))
    assert panel.clock.describe() == "every day" and panel.lengths[:2].tolist() == [40, 40]


def test_too_few_ids_and_another_step_are_refused():
    with pytest.raises(InputError, match="--id A,B"):
        read_panel(pd.concat([long(a=DAYS, b=DAYS)] * 2))
    with pytest.raises(InputError, match="the model's come every day"):
        read_panel(long(a=CLOCKS["W"], b=CLOCKS["W"]), clock=read_panel(long(a=DAYS)).clock)


def test_absent_rows_as_zeros_run_to_the_common_end():
    panel = read_panel(long(a=DAYS[[0, 3, 7]], b=DAYS[[2, 4]]).assign(price=2.0), ReadOptions(absent="zero"))
    assert [part.tolist() for part in parts(panel)] == [[1, 0, 0, 2, 0, 0, 0, 3], [1, 0, 2, 0, 0, 0]]
    prices = panel.extended(np.array([2, 0])).table.input_numbers("price")
    assert np.flatnonzero(prices == 2).tolist() == [0, 3, 7, 10, 12] and np.nansum(prices) == 10


def test_long_numbers_stay_different_ids():
    assert len(read_panel({"id": [2**60, 2**60 + 1] * 2, "y": [1, 2, 3, 4]}, ids="id")) == 2


def test_units_and_merged_cells_make_no_series_of_their_own(tmp_path):
    (path := tmp_path / "sheet").write_text("Unique Id,ds,y\n,,-\na,1,5\n,2,6\n,,\nb,1,7\n,2,8\n")
    assert names_its_series(path) and [part.tolist() for part in parts(read_panel(path))] == [[5, 6], [7, 8]]


def test_a_long_table_without_a_clock():
    panel = read_panel({"run": [7, 9, 7, 9, 7], "y": [1, 10, 2, 20, 3]}, ids="run")
    assert panel.clock is None and panel.ids["run"].tolist() == [7, 9]
    assert panel.table.numbers("y").tolist() == [1, 2, 3, 10, 20] and panel.positions.tolist() == [0, 1, 2, 1, 2]


@pytest.mark.parametrize("dated", [True, False])
def test_a_wide_table(dated):
    frame = pd.DataFrame({"a": [1, 2, 3, NAN], "b": [NAN, 5, NAN, 7], "c": NAN}, index=DAYS[:4] if dated else None)
    panel = read_panel(frame)
    assert panel.ids["series"].tolist() == ["a", "b", "c"] and panel.positions.tolist() == [0, 1, 2, 1, 2, 3, 3]
    np.testing.assert_array_equal(panel.table.numbers("y"), [1, 2, 3, 5, NAN, 7, NAN])
    assert not dated or times(panel.extended(1), 1) == list(DAYS[1:5])
    shared = read_panel(frame.assign(u=[4, 3, 2, 1]), ids="series", values=["units", "u"])
    assert shared.table.names == ["units", "u"] and parts(shared, "u")[1].tolist() == [3, 2, 1]


def test_sources_that_name_their_series(tmp_path):
    frame = long(a=DAYS[:3], b=DAYS[1:3])
    frame.to_parquet(tmp_path / "parquet")
    frame.to_csv(tmp_path / "csv", date_format="%d.%m.%Y")
    (tmp_path / "gz").write_bytes(gzip.compress((tmp_path / "csv").read_bytes()))
    for source in (frame, frame.set_index("unique_id"), pl.from_pandas(frame).lazy(), *tmp_path.iterdir()):
        assert names_its_series(source)
        panel = read_panel(source)
        assert panel.table.names == ["y"] and [part.tolist() for part in parts(panel)] == [[1, 2, 3], [1, 2]]
    assert not any(map(names_its_series, (MESSY / "meter.csv", MESSY / "sales.xlsx", tmp_path / "absent", [1, 2])))
    assert not names_its_series(frame, ReadOptions(series="a"))
    assert read_panel(frame, ReadOptions(series="b")).ids["unique_id"].tolist() == ["b"]


def test_a_tsf_file(tmp_path):
    path = AWKWARD / "shops.tsf"
    panel = read_panel(path)
    assert names_its_series(path) and panel.ids["series_name"].tolist() == ["S1", "S2", "S3"]
    assert panel.lengths.tolist() == [48, 36, 48] and np.isnan(panel.table.numbers("value")).sum() == 1
    assert panel.clock.describe() == "every month" and times(panel, 1)[0] == pd.Timestamp("2021-01-01")
    for choice in ("series_name=S2", "S2"):
        np.testing.assert_array_equal(
            read_table(path, ReadOptions(series=choice)).numbers("value"), parts(panel, "value")[1]
        )
    with pytest.raises(InputError, match=r"--series series_name=S1.*--id series_name"):
        read_table(path)
    (tmp_path / "undated").write_text("@relation r\n@attribute series_name string\n@data\nT1:1,2,3\nT2:4,5\n")
    assert times(read_panel(tmp_path / "undated").extended(1), 1) == [1, 2, 3]
