"""Files in the shapes of real exports, and others of their kinds."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
from nptdms import ChannelObject, TdmsWriter

from narxsearch.errors import InputError
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.panel import read_panel
from narxsearch.reading.reader import read_table
from narxsearch.reading.times.clock import Clock
from tests.reading.tables import AWKWARD, NAN, REPORTED, assert_columns, labels, read, series
from tests.reading.test_panel import parts


def panel_of(text, tmp_path, ids=(), **options):
    (tmp_path / "table").write_text(text, encoding="utf-8")
    return read_panel(tmp_path / "table", ReadOptions(**options), ids)


def test_ids_that_start_as_comments_do(tmp_path):
    panel = read_panel(REPORTED / "hash_id.csv")
    assert panel.ids["unique_id"].tolist() == ["A1", "#12", "B2", "% off", "C3"]
    assert panel.table.lines == {"data": 350, "header": 1}
    assert [round(part.mean(), -2) for part in parts(panel)[1::2]] == [200, 400]
    only = panel_of("# store,1,2\nstore,t,y\n#1,1,5\n#1,2,\n#1,3,6\n#2,1,7\n#2,2,8\n", tmp_path, "store")
    assert only.lengths.tolist() == [3, 2] and only.table.lines == {"data": 5, "header": 1, "comment": 1}


@pytest.mark.parametrize("first", ["2024-01-0", ""])
def test_a_row_that_is_commented_out_stays_so(first, caplog):
    table = read(f"time,y\n{first}1,1\n#{first}2,9\n{first}2,2\n{first}3,3\n")
    assert_columns(table, y=[1, 2, 3])
    assert table.lines["comment"] == 1 and "1 comment (first: line 3)" in caplog.text


@pytest.mark.parametrize("name", ["total_last.csv", "total_bydate.csv"])
def test_a_series_called_total(name, tmp_path):
    panel = panel_of((REPORTED / name).read_text() + "Total,,71930\n", tmp_path)
    assert panel.lengths.tolist() == [60] * 4 and parts(panel)[3][[0, -1]].tolist() == [599, 545]
    assert panel.table.lines == {"data": 240, "header": 1, "footer": 1}


def test_every_line_has_one_kind():
    text = 'Log\n# rig 2\nyear,y,note\n2001,1,"a\nb"\n2002,2,c\n2002,4,d\n\nyear,y,note\n'
    text += "2003,3,d\n,7,e\n2004,4,f\nTotal,21\n"
    counts = {"data": 5, "header": 2, "comment": 1, "footer": 1, "duplicate": 2, "blank": 1, "left out": 1}
    assert read(text).lines == counts and sum(counts.values()) == text.count("\n")
    for name in ("bench.lvm", "scope.csv"):
        lines = read_table(AWKWARD / name).lines
        assert lines["data"] == 40 and sum(lines.values()) == len((AWKWARD / name).read_text().splitlines())


@pytest.mark.parametrize("ids", ["Country Code", "series"])
def test_years_across(ids):
    panel = read_panel(REPORTED / "years_across.csv", ids=ids)
    assert len(panel) == 30 and parts(panel, "value")[0][[0, -1]].tolist() == [1016.5, 3107.3]
    assert labels(panel.table)[:63] == [*range(1960, 2022), 1965]
    assert read_table(REPORTED / "years_across.csv", ReadOptions(series="Country Code=L00")).rows == 62
    with pytest.raises(InputError, match="--id 'Country Name'"):
        read_table(REPORTED / "years_across.csv")


@pytest.mark.parametrize(
    ("periods", "last"),
    [
        ("2019 [YR2019],2020 [YR2020],2021 [YR2021]", 2021),
        ("Y2000,Y2005,Y2010", 2010),
        ("2019,2020,2021", 2021),
        ("1/22/20,1/23/20,1/24/20", "2020-01-24T00:00:00"),
        ("2020Q3,2020Q4,2021Q1", "2021-01-01T00:00:00"),
        ("202001,202002,202003", "2020-03-01T00:00:00"),
        ("2020M01,2020M02,2020M03", "2020-03-01T00:00:00"),
    ],
)
def test_periods_across(periods, last, tmp_path):
    panel = panel_of(f"region,kind,{periods}\nN,a,1,2,3\nN,b,..,5,6\nTotal,a,7,8,9\n", tmp_path, "series")
    assert [part.tolist() for part in parts(panel, "value")] == [[1, 2, 3], [5, 6], [7, 8, 9]]
    assert list(panel.ids) == ["region", "kind"] and labels(panel.table)[-1] == last
    assert (
        len(read_panel(pd.read_csv(tmp_path / "table"), ids="region,kind", values=["sales"]).table.numbers("sales"))
        == 8
    )


def test_a_second_row_of_names_and_columns_of_flags(tmp_path):
    text = "TIME,2019,,2020,,2021,\nGEO (Labels),,,,,,\nN,1,,2,b,3,\nS,:,,5,,6,p\n\nFlags\nb,break\n"
    assert [part.tolist() for part in parts(panel_of(text, tmp_path, "series"), "value")] == [[1, 2, 3], [5, 6]]


def test_ids_that_look_alike(tmp_path, caplog):
    panel = panel_of("id,t,y\nCaf\xe9,1,1\nCafe\u0301,2,2\nx,1,3\nX,1,4\n", tmp_path, "id")
    assert panel.ids["id"].tolist() == ["Caf\xe9", "x", "X"] and "kept 'x', 'X' apart" in caplog.text


def test_a_name_that_starts_as_a_comment_does():
    assert read("% off,y\n1,2\n3,4\n", values=["% off"]).names == ["% off", "y"]


def test_years_that_only_name_columns():
    assert read("date,2019,2020,2021\n2024-01-01,1,2,3\n2024-01-02,4,5,6\n").names == ["2019", "2020", "2021"]
    assert read("site,a,b,c\nN,2001,2002,2003\nS,5,6,7\n").rows == 2


def test_the_sheet_of_figures_and_its_legend():
    panel = read_panel(REPORTED / "statistics.xlsx", ids="series")
    assert len(panel) == 37 and labels(panel.table)[:21] == list(range(2003, 2024))
    assert panel.table.lines["footer"] == 2


def test_stacked_tables(caplog):
    table = read_table(REPORTED / "snapshot.csv")
    assert table.rows == 60 and [round(table.numbers(name).mean()) for name in ("Users", "New users")] == [196, 49]
    assert_columns(read("t,a\n1,1\n2,2\nt,b,a\n3,7,3\n4,8,4\n"), a=[1, 2, 3, 4], b=[NAN, NAN, 7, 8])
    assert_columns(read("North\nt,y\n1,1\n2,2\n3,3\n\nSouth\nt,y\n1,7\n2,8\n"), y=[1, 2, 3], y_2=[7, 8, NAN])
    text = "day,Users\n1,5\n2,6\n3,7\n4,8\n\nBy place\nCountry,Visits\nPeru,9\nChad,3\n"
    assert_columns(read(text), Users=[5, 6, 7, 8])
    assert read(text).lines["left out"] == 4 and "--sheet 2" in caplog.text
    assert read(text, sheet="2").names == read(text, values=["Visits"]).names == ["Country", "Visits"]


def test_years_and_weeks_in_one_column():
    table = read_table(REPORTED / "yyyyww_one.csv")
    assert table.rows == 157 and table.clock.seasons() == (52,) and not table.empty_rows().any()
    panel = read_panel(REPORTED / "yyyy-ww.csv", ids="sku")
    assert panel.lengths.tolist() == [157] * 4 and labels(panel.table)[0] == "2019-01-07T00:00:00"
    assert read_table(REPORTED / "yyyyww_one.csv", ReadOptions(reader_version="2")).rows == 300
    assert labels(series([202401, 202402], "period", clock=table.clock))[1] == "2024-01-08T00:00:00"
    for form in ("{:.1f}", "{:,}"):
        assert series([form.format(week) for week in (202351, 202352, 202401)], "week").rows == 3
    assert series([202401, 202402, 202403], "period").clock.unit == "month"


@pytest.mark.parametrize("form", ["%G%V", "%G-%V", "%G/%V", "%G.%V", "%V/%G", "%Gw%V", "KW %V %G", "%G_%V"])
@pytest.mark.parametrize("name", ["YearWeek", "period"])
def test_spellings_of_weeks(form, name):
    weeks = pd.date_range("2020-11-02", periods=20, freq="7D")
    assert labels(series(weeks.strftime(form), name)) == [week.isoformat() for week in weeks]


def test_weeks_that_are_not_numbered_as_iso_does():
    table = read_table(REPORTED / "epiweeks.csv")
    assert_columns(table, cases=np.arange(100, 360))
    clock = Clock.from_dict(table.clock.to_dict())
    assert labels(series(["2017;1", "2017;2"], "MMWR year;MMWR week", clock=clock))[0] == "2017-01-01T00:00:00"
    for weeks in ([201452, 201453, 201501], [201752, 201753, 201801], [202152, 202200, 202201]):
        assert_columns(series(weeks, "week"), y=[0, 1, 2])


@pytest.mark.parametrize(
    "form", ["%Y/%m/%d/%H:%M:%S.%f", "%Y-%m-%d-%H-%M-%S", "%Y-%m-%d_%H-%M-%S", "%d.%m.%Y-%H:%M:%S"]
)
def test_a_time_joined_to_its_date(form):
    times = pd.date_range("2020-05-24 16:19:58", periods=4, freq="s")
    assert labels(series(times.strftime(form), "stamp")) == [time.isoformat() for time in times]


def test_a_robots_log():
    table = read_table(REPORTED / "rosbag.csv")
    assert (table.rows, table.clock.describe()) == (300, "every 50 milliseconds")


def test_prefixed_units():
    power = read_table(REPORTED / "grafana.csv").numbers("power")
    assert len(power) == 300 and power[[0, 1, -1]].tolist() == [980, 1160, 1160]
    for cells, expected in {
        "950 ms;1,2 s;20 µs": [0.95, 1.2, 2e-5],
        "512 KiB;1.5 MiB;NaN": [2**19, 1.5 * 2**20, NAN],
        "1.5 km;900 m;5 mm": [1500, 900, 0.005],
        "950;1.2 K;1.5 K;2 Mil": [950, 1200, 1500, 2e6],
    }.items():
        assert_columns(read("t;y\n" + "".join(f"{t};{y}\n" for t, y in enumerate(cells.split(";")))), y=expected)
    assert_columns(read("y,time\n980 W,2024-03-01 00:00\n1.2\xa0kW,2024-03-01 01:00\n"), y=[980, 1200])
    assert_columns(read("t,y\n1,980 W\n2,1.16 kW\n3,1.25 kW\n4,1.30 kW\n5,990 W\n"), y=[980, 1160, 1250, 1300, 990])
    assert read("t;y\n1;5 kg\n2;6 km\n3;7 kg\n").columns["y"].is_text


def test_a_log_written_on_change(caplog, tmp_path):
    read_table(REPORTED / "on_change.csv")
    assert "--absent hold" in caplog.text and "--absent zero" not in caplog.text
    assert round(read_table(REPORTED / "on_change.csv", ReadOptions(absent="hold")).numbers("state").mean()) == 512
    assert_columns(read("t,y\n0,1\n1,2\n4,NaN\n6,3\n", absent="hold"), y=[1, 2, 2, 2, NAN, NAN, 3])
    seconds = [0.4, 11.3, 19.9, 12.8, 57.1, 68.2]
    rows = [f"2024-01-01T00:{at // 60:02.0f}:{at % 60:04.1f},{y}\n" for y, at in enumerate(seconds)]
    table = read("time,y\n" + "".join(rows), absent="hold")
    assert_columns(table, y=[0, 2, 2, 2, 2, 4, 5])
    assert labels(table)[0] == "2024-01-01T00:00:10"
    text = "id,time,y\n" + "".join(f"{key},{row}" for key, row in zip("aaaabb", rows, strict=True))
    assert [part.tolist() for part in parts(panel_of(text, tmp_path, "id", absent="hold"))] == [[0] + [2] * 6, [4, 5]]


def test_the_row_after_each_event_is_kept():
    log = pd.read_csv(REPORTED / "events.csv")
    last = log.drop_duplicates("time", keep="last")
    assert_columns(read_table(REPORTED / "events.csv"), u=last["u"], y=last["y"])
    assert_columns(
        read_table(log.assign(time=pd.to_datetime(log["time"].mul(10).round(), unit="s"))), u=last["u"], y=last["y"]
    )
    runs = read_panel(pd.concat([log.assign(run=1), log.assign(run=2)]), ids="run")
    np.testing.assert_array_equal(parts(runs, "u")[1], last["u"])
    assert read_table(REPORTED / "events.csv", ReadOptions(reader_version="2")).numbers("u")[10] == pytest.approx(7.545)
    between = "t,u,y\n0,0,0\n1,0,1\n2,0,2\n2.3,0,2.3\n2.3000000001,5,2.3\n3,5,3\n4,5,4\n5,5,5\n"
    assert_columns(read(between), u=[0, 0, 0, 5, 5, 5], y=range(6))
    assert_columns(read("t,u,y\n0,0,0\n0,1,0\n1,1,1\n1,2,1\n2,2,3\n2,3,3\n"), u=[1, 2, 3], y=[0, 1, 3])


def test_modelica_results():
    table = read_table(REPORTED / "modelica_result.mat")
    assert (table.rows, table.time_name, table.names) == (200, "Time", ["u", "y"])
    assert table.numbers("y")[[0, -1]] == pytest.approx([0, 1.58194], abs=1e-5)
    result = {
        "Aclass": ["Atrajectory", "1.1", "", "binNormal"],
        "name": ["time", "k", "tank.h", "drop"],
        "dataInfo": [[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, -2, 0, -1]],
        "data_1": [[0, 9], [2, 9]],
        "data_2": [[0.0, 1], [1, 2], [2, 4]],
    }
    scipy.io.savemat(buffer := io.BytesIO(), result, format="4")
    assert_columns(read(buffer.getvalue()), **{"tank.h": [1, 2, 4], "drop": [-1, -2, -4]})


def tdms(**channels):
    with TdmsWriter(buffer := io.BytesIO()) as writer:
        writer.write_segment([ChannelObject("rig", name, *channel) for name, channel in channels.items()])
    return buffer.getvalue()


def test_tdms_times_are_utc():
    start, y = np.datetime64("2024-10-26T23:00", "us"), np.arange(4.0)
    local = [f"2024-10-27T0{hour}:00:00+0{offset}:00" for hour, offset in ((1, 2), (2, 2), (2, 1), (3, 1))]
    waveform = tdms(y=(y, {"wf_increment": 3600.0, "wf_start_time": start}))
    for content in (waveform, tdms(at=(start + np.arange(4) * np.timedelta64(1, "h"),), y=(y,))):
        assert labels(read(content, zone="Europe/Berlin")) == local
    assert labels(read(waveform, clock=Clock("number", 3600))) == labels(read(waveform, reader_version="2"))
    assert read(tdms(y=(y, {"wf_increment": 1 / 51_200, "wf_start_time": start}))).clock.unit == "number"


def test_channels_with_clocks_of_their_own():
    values, start = np.arange(1.0, 4), np.datetime64("2024-01-01", "us")
    expected = {"slow": [1, NAN, 2, NAN, 3], "fast": [NAN, 1, 2, 3, NAN]}
    slow = (values, {"wf_increment": 2.0, "wf_start_time": start})
    fast = (values, {"wf_increment": 1.0, "wf_start_time": start + np.timedelta64(1, "s")})
    assert_columns(read(tdms(slow=slow, fast=fast)), **expected)
    head = "LabVIEW Measurement\t\nX_Columns\t"
    counted = "No\nX0\t0\t1\nDelta_X\t2\t1\nX_Value\tslow\tfast\tComment\n\t1\t1\n\t2\t2\n\t3\t3\n"
    written = "Multi\nX_Value\tslow\tX_Value\tfast\tComment\n0\t1\t1\t1\n2\t2\t2\t2\n4\t3\t3\t3\n"
    for text in (counted, written):
        assert_columns(read(head + text), **expected)
    with pytest.raises(InputError, match="'slow' every 2 s from 0 s; 'late' every 1 s from 60 s"):
        read(tdms(slow=slow, late=(values, {"wf_increment": 1.0, "wf_start_offset": 60.0})))
    absolute = head + "One\nTime_Pref\tAbsolute\nX_Value\ty\n3786948000\t1\n3786948001\t2\n"
    assert labels(read(absolute, zone="Europe/Berlin"))[0] == "2024-01-01T11:00:00+01:00"
