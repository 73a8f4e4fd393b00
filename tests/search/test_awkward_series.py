"""Whole searches, without Ray, on series with a known right answer."""

from pathlib import Path

import holidays
import numpy as np
import optuna
import pandas as pd
import pytest

from benchmarks.local import local_search
from narxsearch import InputError, Search
from narxsearch.search.optuna_study import study_of

FILES = Path(__file__).parents[1] / "awkward"


def searched(data, trials=14, **settings):
    data = FILES / data if isinstance(data, str) else data
    return local_search(Search(trials=trials, method="sweep", **settings), data).final_models


def best(data, **settings):
    return searched(data, **settings).best.model


def truth(name):
    return pd.read_csv(FILES / "truth" / name).iloc[:, 1].to_numpy()


def test_forecasts_and_intervals_of_what_is_never_negative_end_at_zero():
    for name, horizon in (("fading.csv", 26), ("intermittent.csv", 6)):
        assert best(name, horizon=horizon, trials=6).forecast(FILES / name, level=95).iloc[:, 1:].min().min() >= 0


def test_bounds_can_be_given_or_lifted():
    line = np.linspace(50, 2, 60) + 0.1 * np.random.default_rng(0).normal(size=60)
    lowest = [
        best(line, horizon=8, trials=4, bounds=given).forecast(line).iloc[-1, 1] for given in ("none", "1,", None)
    ]
    assert lowest[0] < -1 and lowest[1] == 1 and 0 <= lowest[2] < 1


def test_a_closed_day_has_no_orders():
    rows = pd.read_csv(FILES / "closed.csv").tail(14)
    forecast = best("closed.csv", target="orders", inputs="holiday", horizon=14).forecast(FILES / "closed.csv")
    assert rows.holiday.any() and forecast.orders.to_numpy()[rows.holiday == 1].max() < 1


def test_a_launch_names_the_flag_that_it_needs_and_then_gets_a_real_band(caplog):
    searched("launch.csv", horizon=3, trials=1)
    assert "--test 0" in caplog.text
    forecast = best("launch.csv", horizon=3, test=0).forecast(FILES / "launch.csv", level=80)
    assert (forecast.units_hi_80 - forecast.units_lo_80 > 10).all() and forecast.units.between(60, 300).all()


def test_an_event_that_is_blank_on_ordinary_days_is_forecast():
    forecast = best("holidays.csv", target="visits", inputs="event", horizon=14).forecast(FILES / "holidays.csv")
    np.testing.assert_allclose(forecast.visits, truth("holidays.csv"), atol=25)


def test_outliers_bend_no_fit_and_blow_up_no_forecast(caplog):
    clean, spiked = (best(name, horizon=24, trials=4, family="linear") for name in ("spike_none.csv", "spike_old.csv"))
    assert "280000 at 2024-05-22 16:00:00" in caplog.text
    errors = [
        np.std(model.forecast(FILES / "spike_none.csv").requests - truth("spike.csv")) for model in (clean, spiked)
    ]
    assert errors[1] < 1.2 * errors[0]
    assert clean.forecast(FILES / "spike_recent.csv").requests.between(250, 1600).all()
    assert "2024-06-16T19:00" in caplog.text


def test_a_past_input_that_leads_serves_the_first_steps_and_its_future_is_never_read():
    model = best("leading.csv", target="y", past_inputs="x", horizon=7, trials=8)
    np.testing.assert_allclose(model.forecast(FILES / "leading.csv").y[:2], [13.0, 6.7], atol=0.6)
    rows = pd.read_csv(FILES / "leading.csv").dropna()
    np.testing.assert_allclose(model.backtest(rows, 400).y[:7], model.forecast(rows[:400]).y)


def test_peaks_keep_their_local_hour_across_a_clock_change():
    forecast = best("clock_change.csv", horizon=73, zone="Europe/Berlin", trials=3, family="linear").forecast(
        FILES / "clock_change.csv"
    )
    last_day = forecast.tail(24)
    assert set(last_day.nlargest(2, last_day.columns[1]).time.dt.hour) == {7, 19}


def test_public_holidays_and_the_days_around_them_are_forecast_from_the_calendar():
    days = pd.date_range("2021-10-01", "2023-10-02")
    holiday = days.isin(pd.to_datetime(list(holidays.country_holidays("DE", years=range(2019, 2024)))))
    noise = np.random.default_rng(0).normal(size=len(days))
    sales = pd.Series(
        100 + 10 * (days.dayofweek == 5) - 50 * holiday + 25 * np.roll(holiday, -1) + noise, days, name="y"
    )
    forecast = best(sales[:-2], horizon=14, holidays="DE", trials=6, family="linear").forecast(sales[:-2]).y
    # From Sunday 1 October: the day before German Unity Day, the day, and the same weekday a week on.
    np.testing.assert_allclose(forecast[[0, 1, 2, 9]], [100, 125, 50, 100], atol=6)


def test_a_backtest_knows_no_event_past_its_horizon():
    rng = np.random.default_rng(0)
    event = (rng.random(700) < 0.06) * 1.0
    rows = pd.DataFrame({"event": event, "y": 50 + 20 * np.roll(event, -1) - 10 * event + rng.normal(size=700)})
    model = best(rows, target="y", inputs="event", horizon=4, trials=8)
    origin = int(np.flatnonzero(event)[-3]) - 4
    known = rows[: origin + 4].assign(y=rows.y[:origin])
    assert -1 in model.lags["event"]
    np.testing.assert_allclose(model.backtest(rows, origin).y[:4], model.forecast(known).y)


def test_a_given_season_and_metric_are_used():
    values = 50 + np.resize([9, 0, -4, 1, -6], 150) + np.random.default_rng(0).normal(size=150)
    context, *_, final = local_search(Search(horizon=5, season=10, metric="mape", trials=4), values)
    assert context.seasons == (10,) and final.baselines.keys() == {"naive", "seasonal-naive", "linear", "ets", "theta"}
    assert final.best.test.error == pytest.approx(0.8 / 50, rel=0.35)


def test_each_target_brings_its_own_season():
    noise = np.random.default_rng(0).normal(size=(3, 500))
    rows = {"a": np.resize(5 * noise[2, :7], 500) + noise[0], "b": np.resize(5 * noise[2, :12], 500) + noise[1]}
    assert local_search(Search(target="a,b", trials=1), rows).context.seasons == (7, 12)


def test_a_recurrent_network_follows_a_short_cycle():
    values = 10 + 3 * np.sin(2 * np.pi * np.arange(90) / 11) + 0.3 * np.random.default_rng(0).normal(size=90)
    final = searched(values, family="recurrent", trials=12)
    assert final.best.test.error < 0.7 * final.baselines["naive"].test.error


def test_the_test_rows_of_several_recordings_are_named(caplog):
    searched(list(np.random.default_rng(0).normal(size=(3, 60))), trials=1)
    assert "The test rows are the last ones in the order given: recording 3 from row 24" in caplog.text


def test_a_users_sampler_proposes_every_trial_and_a_users_family_is_trained():
    def gated(graph):
        gates, values = graph.layer(graph.taps, 1, "tanh"), graph.layer(graph.taps, 1, "linear")
        return [graph.product(*gates, *values)]

    class Counting(optuna.samplers.RandomSampler):
        def after_trial(self, study, trial, state, values):
            told.append(state)

    told, x = [], [0.3]
    for _ in range(200):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    space = {"lags": [[1]], "transform": "none", "difference": "none", "errors": "none", "trainer": "lm", "decay": 0.01}
    result = local_search(Search(family=[gated], sampler=Counting(0), trials=6, space=space), np.array(x))
    assert told == [optuna.trial.TrialState.COMPLETE] * 6 and result.final_models.best.test.error < 0.02
    study = study_of(result.trials)
    assert len(study.trials) == 6 and study.best_value == min(trial.error for trial in result.trials)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "lstn"}, "cannot be 'lstn'"),
        ({"family": "elmann"}, "Did you mean elman"),
        ({"season": "a"}, "whole numbers of rows"),
        ({"bounds": "5,1"}, "LO below HI"),
        ({"bounds": "nan,1"}, "LO below HI"),
        ({"holidays": "US-XX"}, "no such subdivision"),
        ({"holidays": "DE", "simulate": True}, "for forecasts"),
        ({"metric": "smape"}, "Did you mean mape"),
        ({"sampler": "tpd"}, "Did you mean tpe"),
        ({"sampler": 3}, "an Optuna sampler"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, message):
    with pytest.raises(InputError, match=message):
        Search(**settings)
