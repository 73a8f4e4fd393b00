import json

import numpy as np
import pandas as pd
import pytest

from narxsearch.errors import InputError
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.reader import read_table
from narxsearch.reading.times.clock import Clock
from tests.reading.tables import AWKWARD, extended, labels, series

BERLIN = ReadOptions(zone="Europe/Berlin")


def counting(times, options=ReadOptions(), **keywords):  # noqa: B008
    return read_table(pd.DataFrame({"when": times, "y": np.arange(len(times))}), options, **keywords)


def following(table, rows):
    return list(extended(table, rows).stamps(table.rows + np.arange(rows)))


def weekly(step, keep, weeks=8, **keywords):
    times = pd.date_range("2024-02-19", pd.Timestamp("2024-02-19") + pd.Timedelta(weeks=weeks), freq=step, **keywords)
    return times[keep(times)]


def office(t):
    return (t.day_of_week < 5) & (t.hour >= 9) & (t.hour < 17)


def month_days(*days):
    times = pd.date_range("2021-01-01", "2023-12-31")
    return times[times.day.isin(days) | (times.is_month_end & (31 in days))]


def fiscal(weeks, variation="nearest", month=1, years=("2011", "2025")):
    """The ends of the periods, in years that pandas ends on a Saturday."""
    ends = pd.date_range(*years, freq=pd.offsets.FY5253(weekday=5, startingMonth=month, variation=variation))
    inner = [end + pd.Timedelta(weeks=int(week)) for end in ends[:-1] for week in np.cumsum(weeks)[:-1]]
    return ends.union(pd.DatetimeIndex(inner))


CALENDARS = {
    "office": (weekly("h", office), (8, 40)),
    "office in a zone": (weekly("h", office, tz="Europe/Berlin"), (8, 40)),
    "a fortnight": (weekly("h", office, weeks=2), (8, 40)),
    "every day": (weekly("30min", lambda t: t.hour >= 10), (28, 196)),
    "short Saturday": (weekly("h", lambda t: office(t) | ((t.day_of_week == 5) & t.hour.isin([9, 10]))), (8, 42)),
    "lunch break": (weekly("15min", lambda t: office(t) & (t.hour != 12)), (28, 140)),
    "over midnight": (weekly("h", lambda t: (t.hour >= 20) | (t.hour < 3)), (7, 49)),
    "no weekends": (weekly("h", lambda t: t.day_of_week < 5), (24, 120)),
    "meals": (weekly("h", lambda t: t.hour.isin([8, 12, 19])), (3, 21)),
    "closed on Mondays": (weekly("D", lambda t: t.day_of_week > 0), (6,)),
    "four days": (weekly("D", lambda t: t.day_of_week < 4), (4,)),
    "three days": (weekly("D", lambda t: t.day_of_week.isin([0, 2, 4])), (3,)),
    "weekends": (weekly("D", lambda t: t.day_of_week > 4), (2,)),
    "1st and 15th": (month_days(1, 15), (2, 24)),
    "1st and 16th": (month_days(1, 16), (2, 24)),
    "15th and last": (month_days(15, 31), (2, 24)),
    "dekads": (month_days(1, 11, 21), (3, 36)),
    "ends of dekads": (month_days(10, 20, 31), (3, 36)),
    "4-4-5": (fiscal((4, 4, 5) * 4, "last", 8), (3, 12)),
    "4-5-4": (fiscal((4, 5, 4) * 4), (3, 12)),
    "5-4-4": (fiscal((5, 4, 4) * 4, month=12), (3, 12)),
    "13 periods": (fiscal((4,) * 13), (13,)),
    "fiscal quarters": (fiscal((13,) * 4, "last", 9), (4,)),
}


@pytest.mark.parametrize("kind", CALENDARS)
def test_a_calendar_is_found_continued_and_saved(kind):
    times, seasons = CALENDARS[kind]
    cut = len(times) * 4 // 5
    table = counting(times[:cut])
    assert table.numbers("y").tolist() == list(range(cut)) and table.clock.seasons() == seasons
    assert following(table, len(times) - cut) == list(times[cut:])
    saved = Clock.from_dict(json.loads(json.dumps(table.clock.to_dict())))
    assert saved == table.clock
    for rows in (1, 5):
        assert following(counting(times[cut - rows : cut], clock=saved), 3) == list(times[cut : cut + 3])
    holed = counting(times[:cut].delete(9))
    assert list(holed.stamps(np.arange(holed.rows))) == list(times[:cut]) and np.isnan(holed.numbers("y")[9])


def test_the_awkward_clocks():
    for name, options in (("office.csv", ReadOptions()), ("clock_change.csv", BERLIN)):
        truth = [pd.Timestamp(time).isoformat() for time in pd.read_csv(AWKWARD / "truth" / name)["time"]]
        assert labels(extended(read_table(AWKWARD / name, options), len(truth)))[-len(truth) :] == truth
    for name, days in (
        ("twice_a_month.csv", ["2022-07-15", "2022-07-31"]),
        ("fiscal.csv", ["2024-02-17", "2024-03-16"]),
    ):
        assert following(read_table(AWKWARD / name), 2) == list(pd.to_datetime(days))
    clock = read_table(AWKWARD / "office.csv").clock
    assert (clock.step_seconds, clock.seasons()) == (3600, (12, 60))


def test_one_late_opening_and_jitter_do_not_hide_the_hours(caplog):
    times = weekly("h", office, weeks=10)
    assert counting(times.union([pd.Timestamp("2024-03-02 11:00")])).rows == len(times)
    assert "dropped 1 row outside" in caplog.text
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-20, 20, len(times)), "s")
    assert list(counting(times + jitter).stamps(np.arange(len(times)))) == list(times)


def test_pay_days_move_off_weekends():
    table = counting(pd.DatetimeIndex([pd.offsets.BDay().rollback(day) for day in month_days(15, 31)]))
    assert table.rows == 72 and following(table, 2) == list(pd.to_datetime(["2024-01-15", "2024-01-31"]))


def test_a_53rd_week_that_the_model_never_saw():
    times = fiscal((4, 5, 4) * 4, years=("2018", "2026"))
    table = counting(times[:-2], clock=counting(times[:50]).clock)
    assert following(table, 2) == list(times[-2:])


@pytest.mark.parametrize("seed", range(30))
def test_rows_lost_by_chance_make_no_calendar(seed):
    random = np.random.default_rng(seed)
    step = ["h", "15min", "3h", "D", "7h", "14D", "10D", "28D", "W", "MS"][seed % 10]
    times = pd.date_range("2001-01-01", periods=random.choice([60, 200, 600]), freq=step)
    kept = np.r_[True, random.random(len(times) - 2) > random.choice([0.02, 0.1, 0.3]), True]
    assert counting(times[kept]).rows == len(times)


def test_other_times_than_the_models_calendar_are_refused():
    with pytest.raises(InputError, match="the model's come every hour while open"):
        counting(pd.date_range("2024-01-01", periods=99, freq="h"), clock=counting(weekly("h", office)).clock)


@pytest.mark.parametrize(
    "damage", [{"kind": "x"}, {"step": 0}, {"opens": [1.5]}, {"closes": []}, {"opens": [-1], "closes": [10**9]}]
)
def test_a_damaged_calendar_is_refused(damage):
    saved = counting(weekly("h", office)).clock.to_dict()
    with pytest.raises((ValueError, TypeError)):
        Clock.from_dict(saved | {"calendar": saved["calendar"] | damage})


@pytest.mark.parametrize("start", ["2023-10-28", "2024-03-30"])
@pytest.mark.parametrize("form", ["naive", "newest first", "utc", "unix"])
def test_a_zone_places_times_however_they_are_written(start, form):
    times = pd.date_range(start, periods=60, freq="h", tz="Europe/Berlin")
    written = {"utc": times.tz_convert("UTC"), "unix": times.as_unit("s").asi8}.get(form, times.tz_localize(None))
    for known in (10, 50):
        table = series(written[:known][:: -1 if form == "newest first" else 1], zone="Europe/Berlin")
        assert table.rows == known and not np.isnan(table.numbers("y")).any()
        table = extended(table, 60 - known)
        assert list(table.stamps(np.arange(60))) == list(times)
        assert (table.seconds() % 86400 / 3600).tolist() == times.hour.tolist()


@pytest.mark.parametrize("start", ["2023-10-28", "2024-03-30"])
def test_on_the_wall_clock_a_day_is_always_24_rows(start):
    times = pd.date_range(start, periods=60, freq="h", tz="Europe/Berlin")
    table = read_table(pd.DataFrame({"y": times.hour}, times))
    wall, places, _ = table.on_wall_clock(np.array([0, 60]))
    np.testing.assert_array_equal(wall.numbers("y")[places], times.hour)
    np.testing.assert_array_equal(places % 24, times.hour)
    np.testing.assert_array_equal(wall.seconds()[places], table.seconds())
    assert counting(times[:20]).on_wall_clock(np.array([0, 20])) is None


def test_shifts_follow_the_wall_clock():
    times = pd.date_range("2023-10-25", periods=24, freq="6h").tz_localize("Europe/Berlin")
    assert following(counting(times[:12]), 12) == list(times[12:])


def test_a_model_keeps_its_frames_zone():
    times = pd.date_range("2023-10-28", periods=40, freq="h", tz="Europe/Berlin")
    clock = Clock.from_dict(counting(times).clock.to_dict())
    assert labels(extended(counting(times[:9].tz_convert("UTC"), clock=clock), 31)) == [t.isoformat() for t in times]


def test_a_zone_is_checked():
    with pytest.raises(InputError, match="such as America/New_York"):
        series([1, 2], zone="new york")


def test_days_without_a_sale(caplog):
    plain = read_table(AWKWARD / "sales_only.csv")
    assert "--absent zero" in caplog.text
    zeros = read_table(AWKWARD / "sales_only.csv", ReadOptions(absent="zero"))
    np.testing.assert_array_equal(zeros.numbers("y"), np.nan_to_num(plain.numbers("y")))


def test_rare_sales_keep_their_price_and_their_future_rows():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 5, 14, 17, 30, 32], "D")
    frame = pd.DataFrame({"date": days, "y": [1, 2, 1, 3, 1, np.nan], "price": 2.5})
    for clock in (None, Clock("second", 86400)):
        table = read_table(frame, ReadOptions(absent="zero"), clock=clock)
        assert table.rows == 33 and table.numbers("y")[:31].sum() == 8 and np.isnan(table.numbers("y")[31:]).all()
        assert np.nanmin(table.input_numbers("price")) == 2.5


def test_the_first_reader_keeps_its_clocks():
    first = ReadOptions(reader_version="1")
    assert read_table(AWKWARD / "office.csv", first).clock == Clock("second", 3600)
    assert read_table(AWKWARD / "twice_a_month.csv", first).clock.describe() == "every 365 hours"
    assert series([45292, 45293, 45294], reader_version="1").clock == Clock("number", 1)


def test_excels_days_under_a_vague_name():
    assert labels(series([45292, 45293, 45294]))[0] == "2024-01-01T00:00:00"
    assert labels(series([45292, 45292.5, 45293]))[1] == "2024-01-01T12:00:00"
    for name in ("month", "week", "period"):
        assert labels(series([43101, 43132, 43160, 43191], name))[2] == "2018-03-01T00:00:00"
    assert labels(series([45000, 45010, 45020])) == [45000, 45010, 45020]


def test_a_time_near_zero_prints_as_zero():
    assert labels(series([-0.2, -0.1, -2.47e-17, 0.1, 0.2, 0.30000000000000004])) == [-0.2, -0.1, 0, 0.1, 0.2, 0.3]
