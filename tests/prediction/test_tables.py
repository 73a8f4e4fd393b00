import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from narxsearch.errors import InputError
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.families import FAMILIES
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.series.recordings import Input, Roles
from narxsearch.series.series_table import SeriesTable
from narxsearch.series.transforms import Transform
from tests.models.made_models import MIXED, blanked, family_model, made_frame, model_of

ALONE, NAN = Roles(("y",)), np.nan
every_family = pytest.mark.parametrize("family", FAMILIES)


def member(*edges, **options):
    return Member(Network(0, (Unit("y1", "linear"),), (0,), edges), (Transform(),), **options)


HALVING = model_of(Ensemble((member(Edge(1, 0, 1, 0.5)),)), ALONE, horizon=2)


@every_family
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_forecast_is_the_first_origin_of_a_backtest(family, gaps):
    model = family_model(family, roles=MIXED, calendar=True, error_lags=(1,) if gaps else ())
    frame = made_frame(model, gaps=gaps)
    frame[39:46] = made_frame(model)[39:46]
    forecast = model.forecast(blanked(frame, model, 40), level=80)
    pd.testing.assert_frame_equal(forecast, model.backtest(frame, 40, level=80)[:6][forecast.columns], rtol=1e-12)
    np.testing.assert_allclose(model.simulate(frame, 40)[:6][["y", "z"]], forecast[["y", "z"]], rtol=1e-12)


@every_family
def test_later_rows_change_no_earlier_forecast(family):
    model = family_model(family, differences=(1,))
    frame = made_frame(model, gaps=0.15)
    changed = pd.concat([frame[:50], made_frame(model, seed=1)[50:]])
    before, after = (model.backtest(data, 10, stride=1) for data in (frame, changed))
    earlier = before.row < 50
    np.testing.assert_allclose(before.y[earlier], after.y[earlier], rtol=1e-12)
    assert not np.allclose(before.y[~earlier], after.y[~earlier])
    # The inputs of the rows being predicted are known. Their targets are not.
    estimated = model.backtest(changed.assign(u=frame.u), 10, stride=1)
    np.testing.assert_allclose(before.y[before.origin <= 50], estimated.y[before.origin <= 50], rtol=1e-12)


def test_a_gap_in_a_target_takes_the_estimate():
    backtest = HALVING.backtest(pd.DataFrame({"y": [8, NAN, NAN, 6, 1]}), 1, horizon=1)
    assert backtest.y.tolist() == [4, 2, 1, 3]


def test_a_gap_in_an_input_holds_its_last_value():
    model = family_model("narx")
    frame = made_frame(model)
    frame.loc[[20, 21, 40], "u"] = NAN
    pd.testing.assert_frame_equal(model.simulate(frame, 10), model.simulate(frame.ffill(), 10))


def test_direct_members_count_by_the_rows_since_a_measurement():
    members = tuple(member(Edge(0, 0, 0, float(step)), step=step) for step in (1, 2, 3))
    model, frame = model_of(Ensemble(members), ALONE), pd.DataFrame({"y": [NAN, 0, NAN, NAN, NAN, 0, 0]})
    assert model.backtest(frame, 0, horizon=1).y.tolist() == [1, 2, 1, 2, 3, 3, 1]
    assert model.simulate(frame, 3).y.tolist() == [2, 3, 3, 3]


def test_short_history_is_padded_with_a_warning(caplog):
    model = model_of(Ensemble((member(Edge(1, 0, 4, 1.0)),)), ALONE, horizon=4)
    assert model.forecast(pd.DataFrame({"y": [5.0, 6, 7, 8]})).y.tolist() == [5, 6, 7, 8]
    assert not caplog.text
    assert model.forecast(pd.DataFrame({"y": [7.0, 8]})).y.tolist() == [7, 7, 7, 8]
    assert "padded" in caplog.text


@pytest.mark.parametrize("rows", [40, 45])
def test_missing_future_inputs_are_named(rows):
    model = family_model("narx")
    with pytest.raises(InputError, match=f"needs 'u'.* first at {rows}"):
        model.forecast(blanked(made_frame(model, rows), model, 40))


def test_past_inputs_need_no_future_and_bound_the_horizon():
    model = family_model("narx", roles=Roles(("y",), (Input("u", past=True),)))
    frame = made_frame(model)
    np.testing.assert_allclose(model.forecast(frame[:40]).y, model.backtest(frame, 40).y[:6], rtol=1e-12)
    with pytest.raises(InputError, match="at most 6 rows"):
        model.forecast(frame, horizon=7)


def test_an_unknown_word_in_a_text_input_is_named():
    model = family_model("narx", roles=MIXED)
    with pytest.raises(InputError, match="turbo"):
        model.simulate(made_frame(model).replace("off", "turbo"))


def test_intervals_nest_around_the_forecast():
    frame = pd.DataFrame({"y": [40.0]})
    forecast = HALVING.forecast(frame, level=[80, 95])
    assert (np.diff(forecast[["y_lo_95", "y_lo_80", "y", "y_hi_80", "y_hi_95"]]) > 0).all()
    for level in (0.8, 100, NAN):
        with pytest.raises(InputError, match="per cents"):
            HALVING.forecast(frame, level=level)
    with pytest.raises(InputError, match="no validation errors"):
        replace(HALVING, errors=None).forecast(frame, level=80)


def test_bounds_clip_forecasts_and_intervals():
    forecast = replace(HALVING, bounds=(3.0, 4.1)).forecast(pd.DataFrame({"y": [8.0]}), level=95)
    assert forecast.y.tolist() == [4, 3]
    assert (forecast.y_lo_95.min(), forecast.y_hi_95.max()) == (3, 4.1)


def test_an_outlier_in_the_last_row_is_named_and_read_as_a_gap(caplog):
    model = replace(HALVING, table=SeriesTable({"low": np.array([[0.0]]), "high": np.array([[10.0]])}))
    assert model.forecast(pd.DataFrame({"y": [7.0, 9, 8, 5000]})).y.tolist() == [2, 1]
    assert "'y' is 5000 at 3" in caplog.text


def test_a_free_run_warns_of_inputs_outside_the_training_range(caplog):
    model = replace(family_model("narx", horizon=None), input_ranges=((0.0, 10.0),))
    frame = made_frame(model).assign(u=np.linspace(-0.5, 10.5, 80))
    model.simulate(frame)
    assert not caplog.text
    model.simulate(frame.assign(u=2 * frame.u))
    assert "'u' runs from -1 to 21, and the model was trained on 0 to 10" in caplog.text


def test_inputs_that_the_model_does_not_read_need_not_be_there():
    model = family_model("narx", roles=MIXED, input_taps=())
    frame = made_frame(model)
    pd.testing.assert_frame_equal(model.forecast(frame[["y", "z"]]), model.forecast(frame))


@pytest.mark.parametrize("day", ["2024-03-28", "2024-10-24"])
def test_a_daily_season_keeps_to_local_time_across_a_clock_change(day):
    model = model_of(Ensemble((member(Edge(1, 0, 24, 1.0)),)), ALONE, horizon=12)
    time = pd.date_range(day, periods=130, freq="h", tz="Europe/Berlin")
    model = replace(model, reading=replace(model.reading, zone="Europe/Berlin"))
    backtest = model.backtest(pd.DataFrame({"time": time, "y": 10.0 * (time.hour == 7)}), 30, stride=1)
    assert backtest.y.tolist() == backtest.y_actual.tolist()


def test_loading_and_forecasting_import_no_heavy_library(tmp_path):
    HALVING.save(tmp_path / "model.json")
    (tmp_path / "data.csv").write_text("y\n16\n8\n")
    code = (
        "import sys, narxsearch; print(narxsearch.load('model.json').forecast('data.csv').y.tolist(),"
        "sorted({'ray', 'mlflow', 'optuna', 'torch'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).strip() == "[4.0, 2.0] []"
