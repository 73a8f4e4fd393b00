"""Models of many series, from a search in this process."""

import json
import logging

import numpy as np
import pandas as pd
import polars as pl
import pytest

import narxsearch
from benchmarks.shops import sales
from narxsearch import InputError
from narxsearch.export.summary import facts, summary
from narxsearch.search import dataset
from tests.export.stepping import RUNNERS, arrays
from tests.models.many_series import (
    HORIZON,
    ODD,
    ROWS,
    TASK,
    searched,
    series_table,
    whole_table,
    with_odd_series,
    without_future,
)

WHOLE = with_odd_series(whole_table())
KNOWN = without_future(WHOLE)
IDS = ["shop", "item"]


@pytest.fixture(scope="module")
def search():
    return searched(KNOWN, **TASK)


@pytest.fixture(scope="module")
def best(search):
    return search[3]


def of(frame, shop, item):
    return frame[(frame["shop"] == shop) & (frame["item"] == item)]


def test_the_forecast_is_one_long_table_near_the_noise_with_intervals_that_hold(search):
    for model in search[3:]:
        rows = model.forecast(KNOWN, level=80)
        assert list(rows) == [*IDS, "time", "units", "units_lo_80", "units_hi_80"]
        assert len(rows) == HORIZON * (30 + len(ODD)) and np.isfinite(rows.iloc[:, 3:]).all(axis=None)
        both = rows[rows["shop"] != "odd"].merge(WHOLE, left_on=[*IDS, "time"], right_on=[*IDS, "month"])
        # The noise alone gives about 0.07, and the seasonal naive forecast 0.28.
        assert len(both) == 120 and np.abs(np.log(both["units_x"] / both["units_y"])).mean() < 0.14
        # The odd series, a quarter of the table, widen the intervals of the others.
        assert both["units_y"].between(both["units_lo_80"], both["units_hi_80"]).mean() > 0.65


def test_the_intervals_of_like_series_are_not_too_wide():
    whole = whole_table()
    for model in searched(without_future(whole), **TASK)[3:]:
        rows = model.forecast(without_future(whole), level=80)
        both = rows.merge(whole, left_on=[*IDS, "time"], right_on=[*IDS, "month"])
        assert 0.65 < both["units_y"].between(both["units_lo_80"], both["units_hi_80"]).mean() < 0.95


def test_every_odd_series_gets_a_sensible_forecast_and_a_row_that_says_what_served_it(search, best):
    rows = best.forecast(KNOWN, level=80)
    ranges = {"short": (38, 46), "single": (9, 9), "constant": (7, 7), "zero": (0, 0), "rare": (0.1, 1)}
    ranges |= {"ended": (47, 57), "signed": (-10, -3), "gappy": (19, 32), "huge": (4, 8)}
    promoted = of(KNOWN, "odd", "short")["promotion"][-HORIZON:].to_numpy() > 0
    for item, (low, high) in ranges.items():
        units = of(rows, "odd", item)["units"]
        if item in ("short", "single"):  # They have seen no promotion, and take their fellows' lift.
            assert promoted.any() and units[promoted].between(1.25 * low, 1.55 * high).all(), item
            units = units[~promoted]
        assert units.between(low - 1e-9, high + 1e-9).all(), item
    assert rows.loc[rows["item"] != "signed", "units_lo_80"].min() >= 0
    assert of(rows, "odd", "ended")["time"].iloc[0] == WHOLE["month"][30]
    table = series_table(search[0], search[2]).set_axis(best.per_series.ids["item"])
    assert table.loc[["short", "constant", "rare", "=blank()"], ["kind", "served_by"]].to_numpy().tolist() == [
        ["short", "ETS"],
        ["constant", "naive"],
        ["mostly zero", "ETS"],
        ["empty", "naive"],
    ]
    assert table.loc["ended", "note"] == "ended before the others"
    regular = table.iloc[:30]
    assert regular["served_by"].str.startswith("pooled networks").all()
    assert regular["error"].mean() < 0.6 * regular["baseline_error"].mean()


@pytest.mark.parametrize(
    "series", [("north", "3"), *(("odd", item) for item in ("short", "constant", "gappy", "signed"))]
)
def test_one_series_whole_model_gives_that_series_forecast(search, series):
    for model in search[3:]:
        # Taken out, a series borrows no lift.
        known = KNOWN.assign(promotion=KNOWN["promotion"].mask(KNOWN["item"] == "short", 0))
        rows = of(known, *series)
        alone = model.for_series(series).forecast(rows[rows["units"].ffill().notna()], level=80)
        np.testing.assert_allclose(
            alone.iloc[:, 1:], of(model.forecast(known, level=80), *series).iloc[:, 3:], rtol=1e-7
        )


@pytest.mark.parametrize("format", ["python", "c", "onnx"])
def test_an_exported_series_gives_its_forecast(best, format, tmp_path):
    name, run = RUNNERS[format]
    model = best.for_series("item=3,shop=north")
    narxsearch.export_model(model, format, tmp_path / name)
    stepped = run(tmp_path / name, *arrays(model, KNOWN))[-HORIZON:, 0]
    np.testing.assert_allclose(stepped, of(best.forecast(KNOWN), "north", "3")["units"], rtol=1e-6)


def test_the_exported_pooled_network_runs_any_series_in_the_scale_that_the_table_gives(tmp_path):
    frame = sales(20, 50)
    context, _, models, _, minimal = searched(frame, horizon=3, trials=2)
    narxsearch.export_model(minimal, "python", tmp_path / "plant.py")
    transform, mean, scale = series_table(context, models).loc[5, ["transform", "mean", "scale"]]
    forward, back = {"log": (np.log, np.exp), "sqrt": (np.sqrt, np.square), "none": (np.array, np.array)}[transform]
    scaled = np.r_[(forward(frame.loc[frame["unique_id"] == 5, "y"]) - mean) / scale, [np.nan] * 3]
    stepped = RUNNERS["python"][1](tmp_path / "plant.py", np.empty((53, 0)), scaled[:, None], None)[-3:, 0]
    np.testing.assert_allclose(back(stepped * scale + mean), minimal.forecast(frame).query("unique_id == 5")["y"])


def test_a_series_forecast_depends_on_no_other_series_and_no_order(best):
    some = KNOWN[KNOWN["shop"] == "north"].sample(frac=1, random_state=0)
    found, expected = (best.forecast(rows).set_index([*IDS, "time"])["units"] for rows in (some, KNOWN))
    np.testing.assert_allclose(found, expected[found.index])


def test_a_new_series_is_served_by_the_pooled_networks_in_its_own_scale(best, caplog):
    old = of(KNOWN, "north", "3")
    rows = pd.concat(
        [old.assign(shop="east"), old.assign(shop="west", units=1000 * old["units"], price=7 * old["price"])]
    )
    with caplog.at_level(logging.WARNING):
        east, west = best.forecast(rows)["units"].to_numpy().reshape(2, -1)
    assert "The pooled networks alone serve 2 series" in caplog.text
    np.testing.assert_allclose(west, 1000 * east, rtol=1e-5)
    assert np.abs(np.log(east / of(WHOLE, "north", "3")["units"].tail(HORIZON))).mean() < 0.25


def test_a_constant_series_that_has_come_alive_is_scaled_anew(best):
    rows = of(KNOWN, "north", "3")
    alive, new = (best.forecast(rows.assign(shop="odd", item=item))["units"] for item in ("constant", "unseen"))
    np.testing.assert_allclose(alive, new)


def test_a_backtest_is_the_forecasts_that_could_not_see_the_future(best):
    rows = best.backtest(WHOLE, start=-2 * HORIZON, level=80)
    assert list(rows)[:3] == [*IDS, "time"] and list(rows)[-3:] == ["origin", "step", "units_actual"]
    last = rows[(rows["origin"] == WHOLE["month"][ROWS]) & (rows["shop"] != "odd")]
    np.testing.assert_allclose(last["units"], best.forecast(KNOWN).query("shop != 'odd'")["units"])
    np.testing.assert_array_equal(
        last["units_actual"], WHOLE.query("shop != 'odd' and month >= @last.time.min()")["units"]
    )
    pd.testing.assert_frame_equal(best.backtest(WHOLE, start="2022-09-01", level=80), rows)


def test_inputs_missing_ahead_fail_no_other_series(best, caplog):
    lacking = KNOWN.drop(of(KNOWN, "north", "3").tail(HORIZON).index)
    with caplog.at_level(logging.WARNING):
        assert np.isfinite(best.forecast(lacking)["units"]).all()
    assert "is missing in the rows ahead of" in caplog.text
    with pytest.raises(InputError, match="The forecast needs 'promotion' for the 4 rows"):
        best.forecast(KNOWN.dropna())


def test_a_saved_model_is_one_file_that_forecasts_the_same_and_is_checked(best, tmp_path):
    best.save(path := tmp_path / "best.json")
    pd.testing.assert_frame_equal(narxsearch.load(path).forecast(KNOWN, level=95), best.forecast(KNOWN, level=95))
    for damage in (
        lambda record: record["table"]["columns"].pop("rate"),
        lambda record: record["table"]["columns"]["group"][0].__setitem__(0, 9),
        lambda record: record["series"]["ids"]["shop"].pop(),
        lambda record: record["networks"][0]["group_votes"].pop(),
    ):
        record = json.loads(path.read_text())
        damage(record)
        (tmp_path / "damaged.json").write_text(json.dumps(record))
        with pytest.raises(InputError, match="damaged"):
            narxsearch.load(tmp_path / "damaged.json")


def test_show_counts_the_pooled_weights_alone(search):
    *_, best, minimal = search
    assert facts(minimal)["weights"] == minimal.ensemble.members[0].network.size <= 200
    assert facts(best)["series"] == 40 and facts(best)["weights"] < facts(best.for_series("north,3"))["weights"]
    assert summary(best)[0].startswith("A model of 40 series, named by shop, item.")


def test_what_is_for_one_series_says_so(best):
    with pytest.raises(InputError, match="no series 'north,99'"):
        best.for_series("north,99")
    with pytest.raises(InputError, match="serves many series"):
        best.linearise()
    assert len(best.simulate(KNOWN, series="shop=north,item=3")) == HORIZON
    assert best.plot(KNOWN, series="north,3").axes and "pooled over 40 series" in best._repr_html_()


def test_test_rows_inform_no_choice_and_validation_rows_no_fit():
    def choices(frame, test):
        _, trials, models, *_ = searched(frame, horizon=3, trials=2, test=test)
        return [(t.outcome.fits[0], t.error) for t in trials], models.best.selection.ensemble_weights

    frame = sales(12, 60).iloc[20:]
    spoilt = frame.assign(y=frame["y"] * np.where(frame["ds"] >= "2022", 3 + np.sin(frame.index), 1))
    (clean, ensemble_weights), (other, other_weights) = choices(frame, 0.2), choices(spoilt, 0.2)
    assert clean == other and np.array_equal(ensemble_weights, other_weights)
    for (fit, error), (other_fit, other_error) in zip(choices(frame, 0)[0], choices(spoilt, 0)[0], strict=True):
        assert fit == other_fit and error < other_error


def test_a_wide_table_and_polars_give_what_the_long_one_does():
    long = sales(8, 48).astype({"unique_id": str})
    wide = long.pivot(index="ds", columns="unique_id", values="y").reset_index()
    expected = searched(long, horizon=2, trials=1)[3].forecast(long)
    model = searched(wide, id="series", horizon=2, trials=1)[3]
    found = model.forecast(pl.from_pandas(wide))
    assert isinstance(found, pl.DataFrame) and found.columns == ["series", "time", "y"]
    np.testing.assert_allclose(found["y"], expected["y"])
    np.testing.assert_allclose(model.for_series("5").forecast(wide)["5"], expected.query("unique_id == '5'")["y"])


def test_an_input_that_is_fixed_for_a_series_is_learnt_across_them():
    rng = np.random.default_rng(0)
    rising = np.repeat(rng.random(300) < 0.5, 14)
    values = 100 + np.where(rising, 1, -1) * np.tile(np.arange(14), 300) + 4 * rng.normal(size=len(rising))
    frame = pd.DataFrame({"n": np.arange(len(rising)) // 14, "year": 2000 + np.arange(len(rising)) % 14, "y": values})
    frame["kind"] = np.where(rising, "up", "down")
    minimal = searched(frame, id="n,kind", inputs="kind", horizon=6, space={"calendar": True, "difference": 1})[4]
    twins = pd.concat([frame.head(14).assign(n=999, kind=kind) for kind in ("up", "down")])
    rows = minimal.forecast(twins, level=80)
    assert rows["y"][5] > rows["y"][11] + 3
    assert np.diff((rows["y_hi_80"] - rows["y_lo_80"])[4:6]) > 0  # The sixth step lies beyond the held-out rows.


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"boost": 3}, "--boost is for a single series"),
        ({"id": "shop"}, "name all the columns of a series"),
        ({"id": "stor"}, "no column 'stor'"),
        ({"season": 100}, "needs 200 rows to learn from"),
    ],
)
def test_a_search_that_cannot_be_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        searched(whole_table(), **TASK | settings)


def test_too_many_series_are_refused(monkeypatch):
    monkeypatch.setattr(dataset, "MAX_SERIES", 4)
    with pytest.raises(InputError, match="has 5 series, over the limit of 4"):
        searched(sales(5, 30))


def test_the_reported_mase_is_the_mean_of_the_series_own_when_one_jumps():
    frame = sales(20, 50)
    frame.loc[45:49, "y"] *= 100
    context, _, models, *_ = searched(frame, horizon=2, trials=1, test=0.2)
    errors, scores = series_table(context, models)["error"], models.best.scores()
    assert errors[0] > 100 and errors[1:].max() < 5
    assert scores["test_error"] == pytest.approx(errors.mean()) == scores["test"]["y"]["mase"]


def test_a_series_of_two_targets_is_bounded_alike_in_its_table_and_alone(caplog):
    rng, rows = np.random.default_rng(0), np.arange(90) % 30
    frame = pd.DataFrame({"n": np.arange(90) // 30, "t": rows, "y": 30 - rows + 0.1 * rng.random(90)})
    frame["z"] = np.r_[rng.normal(size=30), rng.normal(9, 1, 30), rng.random(30) < 0.2]
    best = searched(frame, id="n", time="t", target="y,z", horizon=4, trials=1)[3]
    table = best.forecast(frame, level=80).set_index("n")
    for series in (0, 1):
        alone = best.for_series(str(series)).forecast(frame, level=80)
        np.testing.assert_allclose(alone, table.loc[series], rtol=1e-7)
    assert table.loc[0, "y"].min() < -1 and table.loc[1, "y"].min() == 0 and "weights" not in caplog.text
    best.for_series("2")
    assert "The targets of n=2 have different ensemble weights" in caplog.text
