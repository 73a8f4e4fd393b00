from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import TimeSeriesSplit, cross_val_score

from benchmarks.local import local_search
from narxsearch import Forecaster, InputError, Search
from tests.report.test_page import plant

ROWS = plant(200).set_index("time")
QUICK = Forecaster("minimal", family="linear", trials=3, max_lag=4, test=0, space={"lags": [[1]], "input_lags": [[3]]})


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    def run(search, data):
        return SimpleNamespace(minimal=local_search(search, data).final_models.minimal.model)

    monkeypatch.setattr(Search, "run", run)


def test_a_clone_has_the_settings_and_no_fit():
    clone = QUICK.clone().set_params(horizon=3)
    assert clone.get_params() == QUICK.get_params() | {"horizon": 3}
    with pytest.raises(NotFittedError):
        clone.predict()
    with pytest.raises(TypeError, match="horizn"):
        Forecaster(horizn=3)


def test_cross_validation_finds_the_plant():
    scores = cross_val_score(QUICK, ROWS[["u"]], ROWS.y, cv=TimeSeriesSplit(2, test_size=30), error_score="raise")
    assert scores.min() > 0.95


@pytest.mark.parametrize("convert", [np.asarray, pl.from_pandas])
def test_other_kinds_of_table_predict_the_rows_that_follow(convert):
    forecaster = QUICK.clone().fit(convert(ROWS[["u"]][:180]), convert(ROWS.y[:180]))
    np.testing.assert_allclose(forecaster.predict(convert(ROWS[["u"]][180:])), ROWS.y[180:], atol=0.4)


def test_a_series_alone_is_forecast_and_its_past_is_refused():
    forecaster = Forecaster("minimal", family="linear", trials=2, horizon=3).fit(None, ROWS.y[:180])
    np.testing.assert_allclose(forecaster.predict(), forecaster.predict(pd.DataFrame(index=ROWS.index[180:183])))
    with pytest.raises(InputError, match="time order"):
        forecaster.predict(ROWS[[]][:20])
