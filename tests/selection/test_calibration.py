"""The distribution that a search gives its model, on noise whose size and shape are known."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import expon, norm

from benchmarks.local import local_search
from narxsearch import Search, load
from narxsearch.errors import InputError
from narxsearch.selection.calibration import independent_errors

one_and_many = pytest.mark.parametrize("count", [1, 6], ids=["one", "many"])
Z80, ROWS = norm.ppf(0.9), 900


def shops(count, noise=1.0, rows=ROWS, seed=0):
    """Series of white noise about a level, each in its own size. `noise` may differ by row."""
    draws = np.random.default_rng(seed).normal(size=(count, rows)) * noise
    return pd.concat(pd.DataFrame({"shop": f"s{k}", "y": (k + 1) * (100 + row)}) for k, row in enumerate(draws))


def searched(frame, **settings):
    ids = {"id": "shop"} if "shop" in frame and frame.shop.nunique() > 1 else {}
    return local_search(Search(**{"target": "y", "trials": 1, "test": 0} | ids | settings), frame).final_models


@cache
def shops_model(count):
    return searched(shops(count), horizon=4).best.model


def half_widths(table):
    return (table.y_hi_80 - table.y_lo_80).to_numpy() / 2


@one_and_many
def test_a_live_forecast_widens_in_the_series_whose_noise_has_tripled(count):
    calm, noisy = shops(count), shops(count, np.where(np.arange(ROWS) < ROWS - 150, 1, 3))
    changed = calm.assign(y=np.where(calm.shop == "s0", noisy.y, calm.y))
    before, after = (half_widths(shops_model(count).forecast(rows, level=80)) for rows in (calm, changed))
    np.testing.assert_allclose(before / np.repeat(np.arange(1, count + 1), 4), Z80, rtol=0.3)
    np.testing.assert_allclose(after[:4] / before[:4], 3, rtol=0.2)
    np.testing.assert_allclose(after[4:], before[4:])


@one_and_many
def test_a_backtest_begins_with_the_live_forecast_and_a_saved_model_gives_it_too(count, tmp_path):
    model, rows, columns = shops_model(count), shops(count, seed=1), ["y_lo_80", "y_hi_80", "y_q0.5"]
    model.save(tmp_path / "model.json")
    live = load(tmp_path / "model.json").forecast(rows.loc[rows.index < 500], level=80, quantiles=0.5)
    first = model.backtest(rows, 500, level=80, quantiles=0.5).query("origin == 500")
    np.testing.assert_allclose(live[columns], first[columns])


def test_a_damaged_scale_is_refused(tmp_path):
    shops_model(1).save(path := tmp_path / "model.json")
    record = json.loads(path.read_text())
    record["errors"]["scale"]["usual"][0][0] = -1
    path.write_text(json.dumps(record))
    with pytest.raises(InputError, match="its error quantiles are not valid"):
        load(path)


def test_new_series_with_five_rows_get_wide_intervals():
    rows = shops(200, rows=9, seed=2).assign(shop=lambda frame: "new" + frame.shop)
    table = shops_model(6).backtest(rows, 5, level=80)
    assert 0.8 < table.y_actual.between(table.y_lo_80, table.y_hi_80).mean() < 0.99
    alike = [shops_model(6).forecast(pd.DataFrame({"shop": "new", "y": [7.0] * n}), level=80) for n in (5, 50)]
    assert half_widths(alike[0]).min() > 0.5 and half_widths(alike[1]).max() == 0


def test_intervals_are_wider_at_the_noisy_place_in_the_season():
    rows = shops(1, np.tile([4.0, 1, 1, 1], ROWS // 4))
    rows = rows.assign(y=rows.y + np.tile([0, 30, 0, -30], ROWS // 4))
    widths = half_widths(searched(rows, horizon=8, season=4).best.model.forecast(rows[:-1], level=80))
    assert widths[[1, 5]].min() > 1.7 * widths[[0, 2, 3, 4, 6, 7]].max()


def test_quantiles_and_paths_are_skewed_as_the_errors_are():
    rows, shares = pd.DataFrame({"y": np.random.default_rng(0).exponential(size=3000) - 5}), [0.1, 0.5, 0.9]
    model = searched(rows, horizon=1).best.model
    table = model.backtest(rows, 2000, quantiles=shares).filter(like="y_q")
    low, median, high = table.mean()
    assert median == pytest.approx(expon.median() - 5, abs=0.1) and high - median > 2 * (median - low)
    assert model.sample(rows, 2000).y.skew() > 1.2


@cache
def plant(**settings):
    """A lag whose first output is never negative, and is often near 0."""
    u, *noise = np.random.default_rng(0).normal(size=(3, 1000))
    state = lfilter([0.4], [1, -0.6], u)
    rows = pd.DataFrame({"u": u, "y": np.maximum(0.6 + state + 0.2 * noise[0], 0), "z": state + 0.2 * noise[1]})
    return rows, searched(rows, target=["y", "z"], inputs="u", simulate=True, **settings).best.model


def test_a_free_run_is_wider_where_its_input_leaves_the_training_range_and_not_before():
    rows, model = plant()
    larger = rows.assign(u=rows.u * np.where(rows.index < 600, 1, 4))
    usual, found = (model.simulate(each, 30, level=80).set_index("row") for each in (rows, larger))
    assert rows.z[30:].between(usual.z_lo_80, usual.z_hi_80).mean() == pytest.approx(0.8, abs=0.06)
    ratios = (found.z_hi_80 - found.z_lo_80) / (usual.z_hi_80 - usual.z_lo_80)
    np.testing.assert_allclose(ratios.loc[:599], 1)
    assert ratios.loc[700:].min() > 1.7


def test_the_paths_of_a_free_run_with_white_errors_are_white(tmp_path):
    rows, model = plant()
    model.save(tmp_path / "model.json")
    ahead = rows[:230].assign(y=rows.y[:30], z=rows.z[:30])
    paths = load(tmp_path / "model.json").sample(ahead, 300).pivot(index="path", columns="row", values="z")
    assert np.diag(paths.corr(), 10).mean() < 0.2


def test_only_a_target_that_was_never_negative_keeps_its_quantiles_from_below_zero():
    least = [model.simulate(rows, 30, quantiles=0.01).min() for rows, model in (plant(), plant(bounds="none"))]
    assert least[0]["y_q0.01"] == 0 and least[0]["z_q0.01"] < 0 and least[1]["y_q0.01"] < 0


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_lasting_errors_count_as_few(memory):
    runs = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(200, 500)))
    assert independent_errors(runs) == pytest.approx(runs.size * (1 - memory**2) / (1 + memory**2), rel=0.1)


@one_and_many
def test_the_quantile_loss_is_that_of_the_deciles_of_normal_noise(count):
    """Its unit is the mean change from row to row, 2 / √π times the noise."""
    best = searched(shops(count), horizon=4, metric="sql", test=0.3, season=1).best
    known = 2 * norm.pdf(norm.ppf(np.arange(1, 10) / 10)).mean() * np.sqrt(np.pi) / 2
    scores = best.scores()
    for stage in ("validation", "test"):
        assert scores[f"{stage}_error"] == pytest.approx(known, rel=0.12)
        assert scores[stage]["y"]["sql"] / scores[stage]["y"]["mase"] == pytest.approx(0.774, abs=0.03)


def test_the_reported_quantile_loss_pays_for_intervals_that_do_not_fit():
    best = searched(shops(1), horizon=4, metric="sql", test=0.3).best
    points = replace(best.model, errors=best.model.errors.times(0.0))
    scores = best.test.with_quantiles(points).metrics()["y"]
    assert scores["sql"] == pytest.approx(scores["mase"]) and scores["sql"] > 1.2 * best.test.error
