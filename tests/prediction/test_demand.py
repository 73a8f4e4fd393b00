"""What a demand planner expects: lifts in new series, 0 on closed days, and expected demand where it is sparse."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.local import local_search
from narxsearch import Search, export_model, load
from narxsearch.export.summary import summary
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from tests.export.stepping import RUNNERS, arrays

REPORTED = Path(__file__).parent / "reported"
QUICK = {"trials": 1, "test": 0, "family": "linear", "space": {"trainer": "lm", "iterations": 5}}


def context_of(frame, **given):
    search = Search(**given)
    return SearchContext.of(search, read_dataset(search, frame))


def saved(model, folder):
    model.save(folder / "model.json")
    return load(folder / "model.json")


def test_a_new_series_gets_the_lift_of_its_fellows(tmp_path):
    search = Search(id="sku", target="units", inputs="promo,group", horizon=7, **QUICK)
    final, frame = local_search(search, REPORTED / "promo.csv").final_models, pd.read_csv(REPORTED / "promo_new.csv")
    new = frame[frame.sku == "new56"]
    plain = new.assign(units=new.units / (1 + new.promo), promo=new.promo * new.units.isna())
    frame = pd.concat([frame, plain.assign(sku="food"), plain.assign(sku="toys", group="toys")])
    for model in (final.minimal.model, saved(final.best.model, tmp_path)):
        with_promotions, without = (
            model.forecast(each).set_index("sku").units
            for each in (frame, frame.assign(promo=frame.promo * frame.units.notna()))
        )
        assert with_promotions["new56"].iloc[[1, 4]].tolist() == pytest.approx([1700, 2400], rel=0.08)
        # These two have never been promoted, and `newcat` shows its own lift in a group that is new too.
        for sku, lift in {"food": 2.0, "toys": 1.2, "newcat": 1.2}.items():
            assert with_promotions[sku].iloc[1] / without[sku].iloc[1] == pytest.approx(lift, rel=0.06)
    taken_in = final.minimal.model.refit(frame).forecast(frame).set_index("sku").units
    assert taken_in["food"].iloc[[1, 4]].tolist() == pytest.approx([1700, 2400], rel=0.1)


def test_a_new_series_gets_the_elasticity_of_its_fellows():
    rng, usual = np.random.default_rng(0), np.geomspace(2, 50, 7)[:, None]
    cuts = np.where(rng.random((7, 90)) < 0.2, 0.7, 1.0)
    cuts[-1] = [1.0] * 89 + [0.7]
    units = 100 * cuts**-2 * rng.lognormal(0, 0.05, cuts.shape)
    units[-1, -1] = np.nan
    frame = pd.DataFrame({"sku": np.repeat(range(7), 90), "price": (usual * cuts).ravel(), "units": units.ravel()})
    model = local_search(Search(id="sku", target="units", inputs="price", **QUICK), frame[:540]).final_models.best.model
    assert model.forecast(frame[-20:]).units.item() == pytest.approx(100 / 0.7**2, rel=0.08)


def test_closed_days_get_zero():
    frame = pd.read_csv(REPORTED / "closed.csv")
    final = local_search(Search(id="store", target="sales", inputs="open", horizon=28, **QUICK), frame).final_models
    closed = frame.open[frame.sales.isna()].to_numpy() == 0
    for model in (final.best.model, final.minimal.model):
        found = model.forecast(frame, level=80, quantiles=0.99).filter(like="sales")
        assert not found[closed].any(axis=None)
        assert (found[~closed].sales > 0).all()
        assert not model.sample(frame, paths=3).sales[np.tile(closed, 3)].any()
    assert any("sales is 0 where open < 0.001" in line for line in summary(final.best.model))


def shop(closed):
    days = pd.date_range("2024", periods=len(closed))
    return pd.DataFrame({"day": days, "sales": np.random.default_rng(0).uniform(90, 110, len(closed)) * ~closed})


HOLIDAYS, SUNDAYS = np.isin(np.arange(200), [30, 75, 120, 195]), np.arange(200) % 7 == 6


@pytest.mark.parametrize(
    ("closed", "flag", "found"),
    [
        (HOLIDAYS, 1 * HOLIDAYS, {"flag": 1}),
        (HOLIDAYS, np.where(HOLIDAYS, "shut", np.where(SUNDAYS, "short", "usual")), {"flag=shut": 1}),
        (HOLIDAYS, ~HOLIDAYS * (8 + SUNDAYS), {"flag": -1}),
        (SUNDAYS, 1 * HOLIDAYS, {"Sunday": 1}),
        (SUNDAYS | HOLIDAYS, 1 * ~(SUNDAYS | HOLIDAYS), {"flag": -1}),
        (HOLIDAYS, 1 * (HOLIDAYS | np.roll(HOLIDAYS, -9)), {}),
        (HOLIDAYS | (np.arange(200) % 4 > 0), 1 * HOLIDAYS, {}),
    ],
    ids=["closed", "word", "hours", "weekday", "flag before weekday", "sometimes open", "zeros by chance"],
)
def test_closures_are_found_in_one_series(closed, flag, found):
    features = context_of(shop(closed).assign(flag=flag), target="sales", inputs="flag").problem.features
    assert {feature.name: side for feature in features for _, side, _ in feature.closures} == found


@pytest.fixture(scope="module")
def holiday_model():
    frame = shop(HOLIDAYS).assign(closed=1 * HOLIDAYS)
    search = Search(target="sales", inputs="closed", **QUICK)
    return local_search(search, frame).final_models.minimal.model, frame


@pytest.mark.parametrize("form", [form for form in RUNNERS if form != "fmu"])
def test_an_export_gives_zero_on_closed_days(holiday_model, form, tmp_path):
    (model, frame), (name, run) = holiday_model, RUNNERS[form]
    frame = frame.assign(sales=frame.sales.where(frame.index < 193))
    export_model(saved(model, tmp_path), form, tmp_path / name)
    found = run(tmp_path / name, *arrays(model, frame))[-7:, 0]
    assert found == pytest.approx(model.forecast(frame, horizon=7).sales.to_numpy())
    assert (found == 0).tolist() == HOLIDAYS[-7:].tolist()


def test_a_refit_drops_a_closure_that_the_rows_disprove(holiday_model):
    model, frame = holiday_model
    opened = frame.assign(sales=frame.sales.replace(0, 50.0))
    assert model.refit(opened).backtest(opened, start=-7).sales.min() > 0


def test_sparse_demand_names_the_metric_that_gives_its_mean():
    given = {"id": "part", "target": "qty", "absent": "zero", "horizon": 8}
    (warning,) = context_of(REPORTED / "sparse.csv", **given).warnings
    assert "MASE rewards the median" in warning
    assert "--metric rmse" in warning
    result = local_search(Search(metric="rmse", trials=4, **given), REPORTED / "sparse.csv")
    assert not result.context.warnings
    # 320 are expected in eight weeks. The file's own mean is 312, and its last eight weeks hold 293.
    for final in (result.final_models.best, result.final_models.minimal):
        assert final.model.forecast(REPORTED / "sparse.csv").qty.sum() == pytest.approx(312, rel=0.1)


def test_only_sparse_demand_is_warned_of():
    sparse = np.random.default_rng(0).random(200) < 0.7
    assert "MAE rewards the median" in context_of(shop(sparse), metric="mae").warnings[0]
    assert not context_of(shop(SUNDAYS | np.roll(SUNDAYS, 1)), metric="mae").warnings
