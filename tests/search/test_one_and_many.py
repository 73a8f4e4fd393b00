"""What a search and its model do for one series, they do for many."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.local import local_search
from narxsearch import Search, load
from narxsearch.run.outputs import verdict

one_and_many = pytest.mark.parametrize("count", [1, 4], ids=["one", "many"])
# The clocks go forward on the second day after the rows that are searched.
HOURS, SEARCHED, GLITCH = pd.date_range("2024-03-10", periods=800, freq="h", tz="Europe/Berlin"), 480, 150


def table_of(count, series):
    """`series(rng, size)` gives the columns of one series."""
    frames = [pd.DataFrame(series(np.random.default_rng(k), 1 + k)).assign(site=k) for k in range(count)]
    return pd.concat(frames).rename_axis("row").reset_index()


def searched(frame, **settings):
    ids = "site" if frame.site.nunique() > 1 else ()
    return local_search(Search(**{"id": ids, "target": "y", "trials": 1} | settings), frame.drop(columns="row"))


def loads(count, gain=3.0, noise=1.0):
    """In units of a series' size, the noise is 1. After the searched rows, `gain` and `noise` hold."""

    def series(rng, size):
        (u, steps, *errors), later = rng.normal(size=(4, len(HOURS))), np.arange(len(HOURS)) >= SEARCHED
        y = 100 + 40 * (HOURS.hour == 7) + np.where(later, gain, 3) * u + np.where(later, noise, 1) * errors[0]
        return {"time": HOURS, "u": u, "decoy": steps.cumsum(), "y": size * y, "z": size * (errors[1] - 5 * u)}

    return table_of(count, series)


def with_glitch(frame, row):
    return frame.assign(y=frame.y.mask((frame.site == 0) & (frame.row == row), 1e5))


@cache
def load_search(count):
    task = {"target": "y,z", "inputs": "u,decoy", "horizon": 2, "time": "time", "zone": "Europe/Berlin", "season": 24}
    return searched(with_glitch(loads(count), GLITCH).query("row < @SEARCHED"), **task)


def load_model(count):
    return replace(load_search(count).final_models.best.model)


def error(table, target="y"):
    """The RMSE, in units of each series' size."""
    return np.sqrt(np.mean(((table[target] - table[f"{target}_actual"]) / (1 + table.get("site", 0))) ** 2))


@one_and_many
def test_several_targets_are_forecast_near_their_noise_and_a_decoy_is_left_out(count):
    model = load_model(count)
    table = model.backtest(loads(count).drop(columns="decoy"), SEARCHED)
    assert model.columns_read == {"y", "z", "u"}
    assert error(table, "y") < 1.5 and error(table, "z") < 1.5


@one_and_many
def test_a_peak_keeps_its_local_hour_across_a_clock_change(count):
    table = load_model(count).backtest(loads(count), SEARCHED)
    peaks = table[table.y > 120 * (1 + table.get("site", 0))]
    assert len(peaks) == count * sum(HOURS[SEARCHED:].hour == 7) and set(peaks.time.dt.hour) == {7}


@one_and_many
def test_an_outlier_is_a_gap_to_the_search_and_to_its_model(count, caplog):
    assert np.argwhere(np.isnan(load_search(count).context.recordings.targets)).tolist() == [[0, GLITCH]]
    spoilt = with_glitch(loads(count), 700)
    found, expected = (load_model(count).backtest(rows, 701).y for rows in (spoilt, spoilt.replace(1e5, np.nan)))
    np.testing.assert_allclose(found, expected)
    assert "'y' is 100000 at 2024-04-08T05:00" in caplog.text


@one_and_many
def test_several_folds_give_the_error_to_expect(count):
    context, *_, models = load_search(count)
    assert len(context.problem.folds) > 1
    assert models.best.scores()["expected_error"] == pytest.approx(models.best.test.error, rel=0.3)


@one_and_many
def test_the_linear_baseline_reads_the_input(count):
    baselines = load_search(count).final_models.baselines
    assert baselines.keys() == {"naive", "seasonal-naive", "linear", "ets", "theta"}
    assert baselines["linear"].test.error < 0.4 * baselines["seasonal-naive"].test.error


@one_and_many
def test_intervals_regain_their_level_when_the_noise_triples(count):
    table = load_model(count).backtest(loads(count, noise=3), SEARCHED, level=80)
    assert table.y_actual.between(table.y_lo_80, table.y_hi_80).mean() == pytest.approx(0.8, abs=0.05)


@one_and_many
def test_an_update_and_an_online_backtest_learn_a_new_gain(count):
    model, changed = replace(load_search(count).final_models.minimal.model), loads(count, gain=9)
    before, online = error(model.backtest(changed, 700)), model.backtest(changed, SEARCHED, stride=20, online=True)
    assert error(online[online.time >= HOURS[700]]) < 0.6 * before
    assert error(model.update(changed.query("row < 700"), SEARCHED).backtest(changed, 700)) < 0.6 * before


@one_and_many
def test_an_input_out_of_range_is_named_and_the_guard_holds_the_last_value(count, caplog, tmp_path):
    model, frame = load_model(count), loads(count).query("row < 402").copy()
    frame.loc[frame.row >= 400, ["y", "z"]] = np.nan
    usual = model.forecast(frame)
    assert not caplog.text
    frame.loc[401, "u"] = 1e9
    (model.for_series("0") if count > 1 else model).save(tmp_path / "one.json")
    for each in (model, load(tmp_path / "one.json")):
        np.testing.assert_allclose(each.forecast(frame).y[:2], [usual.y[0], frame.y[399]])
    assert "to 1e+09, and the model was trained on" in caplog.text


def test_a_gain_at_one_time_is_within_the_noise_however_many_series_share_it():
    def walk(rng, size):
        return {"year": 1980 + np.arange(40), "y": 50 + rng.normal(size=40).cumsum()}

    context, *_, models = searched(table_of(60, walk))
    naive = models.baselines["naive"]
    actual, plain, origins = naive.test.actual, naive.test.predicted, naive.test.origins

    def said(predicted):
        best = replace(models.best, test=naive.test._replace(predicted=predicted))
        return verdict(context, replace(models, best=best, baselines={"naive": naive}))

    assert "within the noise" in said(np.where((origins.origin - origins.first == 35)[:, None], actual, plain))
    assert "12.5 % less error" in (steady := said(plain + (actual - plain) / 8)) and "noise" not in steady


@one_and_many
def test_like_machines_are_run_free(count):
    def machine(rng, size):
        u = rng.normal(size=300)
        return {"u": u, "y": lfilter([0, 0.3], [1, -0.7], u) + 0.02 * rng.normal(size=300)}

    model = searched(table_of(count, machine), inputs="u", simulate=True, family="linear").final_models.best.model
    other = table_of(count + 1, machine).query("site > 0")
    assert np.std(model.simulate(other, 20).y - other.query("row >= 20").y.to_numpy()) < 0.025


def forecast(count, values, **settings):
    frame = table_of(count, lambda rng, size: {"t": np.arange(len(made := values(rng))), "y": made})
    found = searched(frame, time="t", **settings)
    return found.final_models.best.model.forecast(frame, level=80), found


@one_and_many
def test_a_constant_is_forecast_as_itself(count, caplog):
    table, _ = forecast(count, lambda _: np.full(40, 3.0), horizon=3)
    np.testing.assert_allclose(table[["y", "y_lo_80", "y_hi_80"]], 3, atol=1e-6)
    assert "'y' is constant (3)" in caplog.text


@one_and_many
def test_a_series_of_mostly_zeros_is_forecast_at_its_rate(count):
    table, _ = forecast(
        count, lambda rng: rng.permuted(np.tile([0] * 8 + [1, 2], (20, 1)), axis=1).ravel(), horizon=3, metric="rmse"
    )
    assert table.y.mean() == pytest.approx(0.3, abs=0.12) and table.y_lo_80.min() == 0


@one_and_many
def test_a_few_zeros_rule_out_neither_the_logarithm_nor_mape(count, caplog):
    def values(rng):
        return np.where(np.arange(100) % 85 == 5, 0, rng.normal(50, 1, 100))

    _, found = forecast(count, values, metric="mape", space={"transform": "log"})
    assert found.trials[0].outcome.fits[0].members[0].transforms[0].kind == "log"
    assert f"leaves out the {2 * count} rows where that is 0" in caplog.text
    predicted, actual = (naive := found.final_models.baselines["naive"].test).predicted, naive.actual
    expected = 100 * np.mean(np.abs(predicted[actual > 0] / actual[actual > 0] - 1))
    assert (actual == 0).sum() == count and naive.metrics()["y"]["mape"] == pytest.approx(expected)


@one_and_many
def test_60_rows_are_forecast_30_ahead(count):
    cycle = 10 + 3 * np.sin(np.arange(90) * np.pi / 3)
    table, _ = forecast(count, lambda rng: cycle[:60] + 0.1 * rng.normal(size=60), horizon=30)
    np.testing.assert_allclose(table.y, np.tile(cycle[60:], count), atol=0.4)


@one_and_many
@pytest.mark.parametrize("period", [3, 8])
def test_the_seasonal_naive_baseline_takes_the_season_that_validates_best(count, period):
    _, found = forecast(
        count, lambda rng: np.resize(9 * rng.normal(size=period), 90) + rng.normal(size=90), season="3,8"
    )
    assert found.final_models.baselines["seasonal-naive"].model.lags == {"y": [period]}


@one_and_many
def test_a_series_that_turns_negative_in_its_test_rows_loses_its_logarithm(count):
    def values(rng):
        return np.r_[50 + 5 * rng.normal(size=240).cumsum() / 10, np.linspace(50, -94, 60)]

    table, _ = forecast(count, values, space={"transform": "log", "difference": 1}, family="linear")
    np.testing.assert_allclose(table.y, -96.4, atol=5)
