import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from narxsearch import load
from narxsearch.cli.main import main
from narxsearch.errors import InputError
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.series.recordings import Roles
from narxsearch.series.transforms import Transform
from tests.models.made_models import model_of

MANY = Path(__file__).parents[1] / "released/version-2-many-series"
NETWORK = Network(0, (Unit("y1", "linear"),), (0,), (Edge(1, 0, 1, 0.5),))
HALVING = model_of(Ensemble((Member(NETWORK, (Transform(),)),)), Roles(("y",)), horizon=3)
ROWS = pd.DataFrame({"y": lfilter([0.5], [1, -0.5], np.random.default_rng(0).normal(size=400))})


@pytest.mark.parametrize(("method", "more"), [("forecast", ()), ("simulate", (390,)), ("backtest", (300,))])
def test_quantiles_are_the_ends_of_intervals(method, more):
    frame = getattr(HALVING, method)(ROWS, *more, level=80, quantiles=[0.9, 0.1, 0.5])
    assert list(frame.columns[1:7]) == ["y", "y_lo_80", "y_hi_80", "y_q0.9", "y_q0.1", "y_q0.5"]
    np.testing.assert_array_equal(frame[["y_q0.1", "y_q0.5", "y_q0.9"]], frame[["y_lo_80", "y", "y_hi_80"]])


def test_quantiles_that_adapt_never_cross():
    model = replace(HALVING, errors=replace(HALVING.errors, adaptation=0.5))
    frame = model.backtest(ROWS, 50, quantiles=np.arange(1, 20) / 20).filter(like="y_q")
    assert frame.shape[1] == 19 and (np.diff(frame, axis=1) >= 0).all()


@pytest.mark.parametrize("history", [400, 2])
def test_paths_have_the_quantiles_of_the_forecast(history):
    paths, forecast = HALVING.sample(ROWS[:history], 4000), HALVING.forecast(ROWS[:history], quantiles=[0.1, 0.7])
    values = paths.pivot(index="path", columns="row", values="y").to_numpy()
    for share in (0.1, 0.7):
        np.testing.assert_allclose((values < forecast[f"y_q{share}"].to_numpy()).mean(axis=0), share, atol=0.025)


def test_the_steps_of_a_path_are_correlated_as_an_autoregression_makes_them():
    found = HALVING.sample(ROWS, 4000).pivot(index="path", columns="row", values="y").corr().to_numpy()
    np.testing.assert_allclose(found[0, 1:], [0.5 / 1.25**0.5, 0.25 / 1.3125**0.5], atol=0.12)


def test_series_that_err_together_do_so_in_their_paths():
    rows = pd.read_csv(MANY / "data.csv")
    one = rows[rows.unique_id == "item0"]
    rows = pd.concat([one.assign(unique_id="a"), one.assign(unique_id="b"), rows[rows.unique_id == "item1"]])
    paths = load(MANY / "best.json").sample(rows, 500).groupby(["path", "unique_id"]).y.first().unstack()
    assert paths.a.corr(paths.b) > 0.85 > paths.a.corr(paths.item1)


def test_paths_and_quantiles_keep_to_the_bounds():
    model = replace(HALVING, bounds=(0.0, None))
    assert model.sample(ROWS.abs(), 200).y.min() == model.forecast(ROWS.abs(), quantiles=0.001)["y_q0.001"].min() == 0


def test_the_commands_print_what_the_methods_give(capsys):
    model, files = load(MANY / "best.json"), [str(MANY / "best.json"), str(MANY / "data.csv")]

    def printed(*words):
        assert main([*words, *files]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    paths = printed("sample", "--paths", "3", "--seed", "5")
    assert list(paths) == ["unique_id", "time", "y", "path"] and set(paths.path) == {1, 2, 3}
    np.testing.assert_allclose(paths.y, model.sample(files[1], 3, seed=5).y)
    assert not np.allclose(paths.y, model.sample(files[1], 3).y)
    np.testing.assert_allclose(
        printed("forecast", "--quantiles", "0.9")["y_q0.9"], model.forecast(files[1], level=80).y_hi_80
    )


def test_bad_shares_and_counts_are_refused():
    with pytest.raises(InputError, match=r"`quantiles` takes shares from 0\.0005 to 0\.9995"):
        HALVING.forecast(ROWS, quantiles=90)
    with pytest.raises(InputError, match="`paths` takes a whole number from 1"):
        HALVING.sample(ROWS, 0)
    with pytest.raises(InputError, match="Lower `paths`"):
        HALVING.sample(ROWS, 10**12)
