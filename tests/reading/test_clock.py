import json

import numpy as np
import pandas as pd
import pytest

from narxsearch.errors import InputError
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.reader import read_table
from narxsearch.reading.times.clock import Clock
from tests.reading.tables import MESSY, NAN, assert_columns, extended, labels, read, series

HOURLY, DAILY, WORKDAYS = Clock("second", 3600), Clock("second", 86400), Clock("workday", 1)


@pytest.mark.parametrize(
    ("header", "times", "following"),
    [
        ("when", "2024-01-31|2024-02-29|2024-03-31", "2024-04-30"),
        ("when", "2024-03-29|2024-04-30|2024-05-31|2024-06-28", "2024-07-31"),
        ("when", "2023-12-30|2024-01-30|2024-02-29", "2024-03-30"),
        ("when", "2024-01-10|2024-02-07|2024-03-06", "2024-04-03"),
        ("when", "2023Q3|2023-Q4|Q1 2024", "2024-04-01"),
        ("when", "2020-W52|2020-W53|2021-W01", "2021-01-11"),
        ("when", "2023M11|2023M12", "2024-01-01"),
        ("when", "Nov-49|Dec-49|Jan-50", "1950-02-01"),
        ("when", "Nov-99|Dec-99|Jan-00", "2000-02-01"),
        ("when", "Januar 2024|Februar 2024|März 2024", "2024-04-01"),
        ("when", "Monday, January 1st, 2024|Tuesday, January 2nd, 2024", "2024-01-03"),
        ("when", "Mon Jan 1 10:00:00 2024|Mon Jan 1 10:30:00 2024", "2024-01-01T11:00"),
        ("when", "11/2023|12/2023", "2024-01-01"),
        ("when", "01/11/2023|01/12/2023|01/01/2024|01/02/2024", "2024-03-01"),
        ("when", "13/02/24|14/02/24|15/02/24", "2024-02-16"),
        ("when", "01.02.2024|02.02.2024", "2024-02-03"),
        ("when", "13.02.24 10.00.00|13.02.24 10.15.00", "2024-02-13T10:30"),
        ("when", "2024-01-01 23:00|2024-01-01 24:00|2024-01-02 01:00", "2024-01-02T02:00"),
        ("when", "1/13/2024 11 PM|1/14/2024 12 AM", "2024-01-14T01:00"),
        ("when", "20240101T100000Z|20240101T110000Z", "2024-01-01T12:00Z"),
        ("when", "01JAN2024:10:00:00|01JAN2024:11:00:00", "2024-01-01T12:00"),
        ("when", "2024-01-01 00:00:00.25|2024-01-01 00:00:00.5", "2024-01-01T00:00:00.75"),
        ("when", "2024年1月1日|2024年1月2日", "2024-01-03"),
        ("when", "1659-01-01|1660-01-01", "1661-01-01"),
        ("date", "20240228|20240229", "2024-03-01"),
        ("month", "202311|202312|202401", "2024-02-01"),
        ("month", "2019.08|2019.09|2019.1|2019.11", "2019-12-01"),
        ("date", "45292|45293", "2024-01-03"),
        ("time", "45292|45292.041667|45292.083333", "2024-01-01T03:00"),
        ("timestamp", "1704067200|1704067260", "2024-01-01T00:02"),
        ("ts", "1704067200000|1704067200500", "2024-01-01T00:00:01"),
        ("Year;Month", "2023;Nov|2023;Dec", "2024-01-01"),
        ("year;quarter", "2023;Q3|2023;Q4", "2024-01-01"),
        ("YEAR;DOY", "2024;365|2024;366", "2025-01-01"),
        ("year;month;day;hour", "2024;1;1;22|2024;1;1;23", "2024-01-02"),
        ("date;hour", "2024-01-01;23|2024-01-01;24|2024-01-02;1", "2024-01-02T02:00"),
        ("date;time", "20240101;2300|20240101;2330", "2024-01-02"),
        ("Time;Date", "10:00 - 10:15;2024-01-01|10:15 - 10:30;2024-01-01", "2024-01-01T10:30"),
        ("year", "1700|1701", 1702),
        ("year", "2001-02|2002-03", 2003),
        ("when", "2023 Nov|2023 Dec", "2024-01-01"),
        ("when", "23-01-30|23-01-31|23-02-01|23-02-02", "2023-02-03"),
        ("date", "230130|230131|230201", "2023-02-02"),
        ("date", "30012023|31012023|01022023", "2023-02-02"),
        ("Monat", "11.2019|12.2019|01.2020", "2020-02-01"),
        ("Year;Period", "2023;M11|2023;M12|2024;M01", "2024-02-01"),
        ("Time (s)", "0|0.1|0.2", 0.3),
        ("time", "23:59:58|23:59:59|00:00:00", 86401),
    ],
)
def test_a_clock_is_found_and_continued(header, times, following):
    times = times.split("|")
    table = series(times, header)
    assert_columns(table, y=range(len(times)))
    expected = pd.Timestamp(following) if isinstance(following, str) else following
    assert extended(table, 1).stamps([len(times)])[0] == expected


def test_what_only_looks_like_a_clock_stays_a_value():
    assert series([20.1, 20.5, 19.9, 20.2, 20.0], "T").clock is None
    assert series([1, 2, 3], "t", values=["T"]).clock is None
    assert series([1, 2, 3], "t", time="none").clock is None
    assert series(["2024-01-01;7", "2024-01-02;9"], "date;hours").names == ["hours", "y"]


def test_day_or_month_first_is_never_guessed():
    days = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(InputError, match="--date-order dmy or --date-order mdy"):
        series(days)
    assert labels(series(days, date_order="mdy"))[2].startswith("2024-03-02")
    assert labels(series(days, clock=DAILY))[2].startswith("2024-02-03")
    trained = series(["12/01/2024", "13/01/2024"]).clock
    assert labels(series(days[:1], clock=trained)) == ["2024-02-01T00:00:00"]


@pytest.mark.parametrize("bad", ["2024-02-30", "2024-13-01", "yesterday", "2024-01-03 25:00"])
def test_a_bad_date_is_named(bad):
    with pytest.raises(InputError, match=f"'{bad}' in column 'time', line 4"):
        series(["2024-01-01", "2024-01-02", bad, "2024-01-04"])


def test_offsets_carry_hours_through_a_clock_change():
    times = pd.date_range("2023-10-29", periods=6, freq="h", tz="Europe/Berlin")
    table = series(times)
    assert_columns(table, y=range(6))
    assert labels(table) == [time.isoformat() for time in times]
    assert (table.seconds() % 86400 / 3600).tolist() == [0, 1, 2, 2, 3, 4]


@pytest.mark.parametrize("step", ["h", "D"])
def test_a_zone_is_followed_into_the_future(step):
    times = pd.date_range("2023-10-27", periods=60, freq=step, tz="Europe/Berlin")
    for known in (2, 58):
        table = extended(read_table(pd.Series(1.0, times[:known])), 60 - known)
        assert list(table.stamps(np.arange(60))) == list(times)


def test_weekends_are_not_gaps_but_a_holiday_is():
    table = series(pd.bdate_range("2024-01-01", "2024-01-19").delete(10))
    assert table.rows == 15 and np.isnan(table.numbers("y")[10]) and table.clock.seasons() == (5,)
    assert labels(extended(table, 1))[-1] == "2024-01-22T00:00:00"


def test_a_jittering_logger():
    table = read_table(MESSY / "logger.csv", ReadOptions(time="T_MS"))
    assert labels(table) == list(range(100, 1300, 20))
    assert np.isnan(table.numbers("angle")).sum() == 4


@pytest.mark.parametrize("seed", range(20))
def test_jitter_and_drift_leave_every_row_in_its_place(seed):
    random = np.random.default_rng(seed)
    step, size = random.choice([0.004, 1 / 3, 20, 61.7]), random.choice([60, 3000])
    noise = random.uniform(-0.2, 0.2, size)
    times = 7 + step * (np.arange(size) + (np.cumsum(noise / 2) if seed % 2 else noise))
    kept = np.flatnonzero(np.r_[True, random.random(size - 2) > 0.1, True])
    table = read_table({"t": times[kept], "y": kept})
    assert table.clock.step == pytest.approx(step, rel=0.03)
    np.testing.assert_array_equal(table.numbers("y")[kept], kept)


def test_uneven_times_are_refused():
    seconds = np.random.default_rng(0).exponential(600, 50).cumsum().round()
    with pytest.raises(InputError, match="--time none"):
        series(pd.to_datetime(seconds, unit="s"))


@pytest.mark.parametrize("year", ["2204", "2025"])
def test_a_mistyped_year_is_named(year):
    times = [*pd.date_range("2024-01-01", periods=50).strftime("%Y-%m-%d"), f"{year}-02-20"]
    with pytest.raises(InputError, match=f"{year}-02-20.*line 52"):
        series(times)


def test_rows_with_inputs_but_no_target_are_kept():
    assert_columns(read("time,u,y\n2024-01-01,1,5\n2024-01-02,2,\n2024-01-03,,\n"), u=[1, 2, NAN], y=[5, NAN, NAN])


def test_a_short_file_takes_the_models_clock():
    assert labels(extended(series(["2024-01-05"], clock=WORKDAYS), 1))[1] == "2024-01-08T00:00:00"
    assert series(["2024-01-05", "2024-01-08"], clock=WORKDAYS).rows == 2
    assert series(["2024-01-05 10:00", "2024-01-05 12:00"], clock=HOURLY).rows == 3
    assert labels(extended(series(["2024-04-30"], clock=Clock("month", 1, 31)), 1))[1] == "2024-05-31T00:00:00"
    assert labels(extended(series([2008], "year", clock=Clock("number", 1)), 1)) == [2008, 2009]


@pytest.mark.parametrize(
    ("step", "clock"),
    [("D", HOURLY), ("2h", HOURLY), ("30min", HOURLY), ("50min", HOURLY), ("D", WORKDAYS), ("QS", Clock("month", 1))],
)
def test_another_step_than_the_models_is_refused(step, clock):
    with pytest.raises(InputError, match=f"the model's come {clock.describe()}"):
        series(pd.date_range("2024-01-01", periods=12, freq=step), clock=clock)


@pytest.mark.parametrize(
    ("header", "ids"), [("site", ["north", "south"]), ("no", [7, 9]), ("a;b", ["x;1", "x;2", "z;1"])]
)
def test_stacked_series_are_never_averaged(header, ids):
    rows = [f"2024-01-0{day};{key}" for key in ids for day in range(1, 5)]
    choice = ",".join(f"{name}={key}" for name, key in zip(header.split(";"), str(ids[0]).split(";"), strict=True))
    with pytest.raises(InputError, match=f"--series {choice}"):
        series(rows, f"date;{header}")
    assert_columns(series(rows, f"date;{header}", series=choice), y=range(4))


def test_stacked_runs_of_a_numeric_clock_are_refused():
    with pytest.raises(InputError, match="--series run=1"):
        series([f"{run};{t}" for t in range(6) for run in (1, 2)], "run;t")


def test_rows_that_fill_each_others_gaps_are_joined():
    rows = "".join(f"2024-01-0{day},{day},\n2024-01-0{day},,{-day}\n" for day in range(1, 5))
    assert_columns(read("date,a,b\n" + rows), a=[1, 2, 3, 4], b=[-1, -2, -3, -4])


def test_local_days_stamped_in_utc_stay_days():
    table = series(pd.date_range("2023-03-20", periods=20, tz="Europe/Berlin").tz_convert("UTC"))
    assert (table.rows, table.clock) == (20, DAILY)


def test_series_stacked_without_an_id_are_refused_but_copies_are_not():
    rows = "".join(f"2024-01-0{day},{day}.5\n" for day in range(1, 6))
    assert read("date,y\n" + rows + rows).rows == 5
    with pytest.raises(InputError, match="no column tells them apart"):
        read("date,y\n" + rows + rows.replace(".5", ".25"))


@pytest.mark.parametrize(
    ("clock", "seasons", "words"),
    [
        (HOURLY, (24, 168), "every hour"),
        (Clock("second", 1800), (48, 336), "every 30 minutes"),
        (DAILY, (7, 365), "every day"),
        (Clock("second", 604800), (52,), "every week"),
        (Clock("month", 3), (4,), "every quarter"),
        (Clock("number", 0.02), (), "every 0.02"),
    ],
)
def test_seasons_words_and_json(clock, seasons, words):
    assert (clock.seasons(), clock.describe()) == (seasons, words)
    assert Clock.from_dict(json.loads(json.dumps(clock.to_dict()))) == clock


@pytest.mark.parametrize(
    "damage",
    [{"step": 0}, {"step": "1"}, {"step": 10**400}, {"unit": []}, {"day": 1.5}, {"weekmask": "0" * 7}, {"x": 1}],
)
def test_a_damaged_clock_is_refused(damage):
    with pytest.raises((ValueError, TypeError)):
        Clock.from_dict(HOURLY.to_dict() | damage)
