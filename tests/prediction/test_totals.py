import io
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

from narxsearch.cli.main import main
from narxsearch.errors import InputError
from tests.models.many_series import HORIZON, ROWS, TASK, searched, whole_table, without_future

WHOLE = whole_table(12)
TABLE = without_future(WHOLE)


@pytest.fixture(scope="module")
def model():
    return searched(TABLE, **TASK, totals=["shop", "all"], trials=2)[3]


def choosing(model, reconciled):
    return replace(model, per_series=model.per_series._replace(reconciled=reconciled))


def assert_coherent(frame, columns=("units",), by=()):
    parts = frame[frame["item"] != "*"]
    for keys, totals in ((["shop"], frame.query("item == '*' and shop != '*'")), ([], frame.query("shop == '*'"))):
        keys = [*keys, *by, "time"]
        expected = parts.groupby(keys)[list(columns)].agg(lambda values: values.sum(skipna=False))
        pd.testing.assert_frame_equal(totals.set_index(keys)[list(columns)].sort_index(), expected, check_dtype=False)


@pytest.mark.parametrize("reconciled", [False, True])
def test_every_table_adds_up(model, reconciled):
    model = choosing(model, reconciled)
    forecast, explained = model.forecast(TABLE), model.explain(TABLE)
    assert len(forecast) == (12 + 2 + 1) * HORIZON
    assert_coherent(forecast)
    assert_coherent(model.backtest(WHOLE, -9, stride=2), ["units", "units_actual"], ["origin"])
    assert_coherent(explained, ["units", "units_base", "units_from_price"])
    np.testing.assert_allclose(explained.filter(like="units_").sum(axis=1), forecast.units)
    assert ("units_from_totals" in explained) == reconciled


def test_a_totals_quantiles_are_those_of_the_summed_paths(model):
    paths, forecast = model.sample(TABLE, 1500, seed=1), model.forecast(TABLE, level=80, quantiles=[0.1, 0.9])
    assert_coherent(paths[paths.path <= 3], by=["path"])
    assert paths.path.is_monotonic_increasing
    total, parts = forecast.query("shop == '*'"), forecast.query("item != '*'").groupby("time")
    ends = paths.query("shop == '*'").groupby("time").units.quantile([0.1, 0.9]).unstack().to_numpy()
    width = np.diff(ends)
    assert (np.abs(total[["units_q0.1", "units_q0.9"]] - ends) < 0.1 * width).all(axis=None)
    np.testing.assert_allclose(total[["units_lo_80", "units_hi_80"]], total[["units_q0.1", "units_q0.9"]])
    assert (width[:, 0] < 0.8 * (parts.units_hi_80.sum() - parts.units_lo_80.sum())).all()
    totals = model.backtest(WHOLE, -16, level=80).query("item == '*'")
    assert 0.6 < totals.units_actual.between(totals.units_lo_80, totals.units_hi_80).mean() < 1


def test_a_series_that_is_late_counts_and_one_that_has_ended_does_not(model, caplog):
    month, name = TABLE.groupby(["shop", "item"]).cumcount(), TABLE.shop + TABLE["item"].astype(str)
    ragged = TABLE.assign(units=TABLE.units.mask((name == "north0") & (month >= ROWS - 2)))
    ragged = ragged[~((name == "south1") & (month > 40)) & ~((name == "south2") & (month < ROWS - 6))]
    model = choosing(model, True)
    forecast = model.forecast(ragged)
    assert forecast.groupby("time").size().tolist() == [11 + 3] * HORIZON
    assert "leave out 1 series ('south,1')" in caplog.text and "1 series ('north,0') are missing" in caplog.text
    assert_coherent(forecast)
    backtest = model.backtest(ragged, 36)
    assert backtest.origin.nunique() == (ROWS + HORIZON - 36) // HORIZON
    assert_coherent(backtest, ["units", "units_actual"], ["origin"])


def test_reconciling_pays_where_the_parts_are_sparse_counts_with_a_common_level():
    rng, ids = np.random.default_rng(0), pd.MultiIndex.from_product([range(2), range(30), range(60)])
    frame = ids.to_frame(index=False, name=["shop", "item", "week"])
    frame["y"] = rng.poisson(0.6 * np.exp(rng.normal(0, 0.05, 60).cumsum())[frame.week])
    model = searched(frame[frame.week < 48], id="shop,item", time="week", horizon=2, totals="all", trials=2)[3]
    assert model.per_series.reconciled and choosing(model, False).refit(frame).per_series.reconciled
    with_it, without = (choosing(model, on).score(frame, 48)["targets"]["y"]["totals"]["all"] for on in (True, False))
    assert with_it["mae"] < 0.7 * without["mae"]
    total = model.backtest(frame, 48).query("shop == '*'")
    assert with_it["mae"] == pytest.approx((total.y - total.y_actual).abs().mean())
    assert model.forecast(frame).y.min() >= 0


def test_no_total_reads_a_row_from_its_origin_on(model):
    changed = WHOLE.assign(units=WHOLE.units.where(TABLE.units.notna(), 2 * WHOLE.units))
    before, after = (choosing(model, True).backtest(rows, -2 * HORIZON).units for rows in (WHOLE, changed))
    pd.testing.assert_series_equal(before, after)


def test_totals_are_saved_and_printed_with_a_star(model, tmp_path, capsys):
    (model := choosing(model, True)).save(path := tmp_path / "model.json")
    TABLE.to_csv(data := tmp_path / "sales.csv", index=False)
    assert main(["forecast", str(path), str(data)]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert printed.iloc[-1, :2].tolist() == ["*", "*"]
    np.testing.assert_allclose(printed.units, model.forecast(pl.from_pandas(TABLE))["units"])
    assert main(["score", str(path), str(data)]) == 0
    assert "Error of its totals by shop" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"totals": "shops"}, "takes some of the ids"),
        ({"totals": [["item", "shop"]]}, "sums nothing"),
        ({"totals": "all", "id": (), "series": "shop=north,item=0"}, "with --id"),
        ({"totals": "all", "horizon": None, "simulate": True}, "is for forecasts"),
    ],
)
def test_totals_that_mean_nothing_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        searched(TABLE, **TASK | settings)


def test_rows_that_hold_a_total_already_are_refused(model):
    with pytest.raises(InputError, match="marks a total"):
        model.forecast(TABLE.replace({"shop": {"north": "*"}}))
