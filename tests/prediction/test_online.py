import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from narxsearch.api.model import load
from narxsearch.cli.main import main
from narxsearch.errors import InputError
from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.training.optimisers.descent import descend
from tests.models.made_models import MIXED, family_model, made_frame, model_of, random_model
from tests.training.systems import fitted, network_for, plant, problem_of


def trained_model(family="narx", horizon=1):
    problem = problem_of(*plant(600), horizon)
    ensemble = fitted(problem, network_for(problem, family, hidden=(3,), linear_path=True), window=horizon or 50)
    return replace(model_of(ensemble, horizon=horizon), features=problem.features)


def later_rows(gain=1.0, seed=1):
    u, y = plant(1500, seed=seed)
    return pd.DataFrame({"y": gain * y, "u": u})


def error(model, frame, **options):
    table = model.backtest(frame, 40, stride=20, **options)
    return float(np.sqrt(np.mean((table.y - table.y_actual)[len(table) // 2 :] ** 2)))


def test_rtrl_carries_exact_sensitivities_while_the_weights_change():
    """Against Williams and Zipser's recursion, written out for h = tanh(a + b x + c h') and y = d + e h."""
    x = np.random.default_rng(0).normal(size=40)
    network = family_model("elman", roles=MIXED._replace(targets=("y",), inputs=()), hidden=(1,), target_lags=(1,))
    network = network.ensemble.members[0].network
    assert [edge[:3] for edge in network.edges] == [(0, 0, 0), (1, 0, 1), (2, 0, 1), (0, 1, 0), (2, 1, 0)]
    weights, expected, h, by_weight = network.weights, network.weights, 0.0, np.zeros(5)
    engine = KernelEngine(network, Signals.of(np.empty((0, 40)), x[None], x[None]))
    for row, columns in enumerate(engine.jacobian(weights, Windows(0, 1, 40, 1, 40), chunk=1), 1):
        descend(weights, columns, 0.3)
        a, b, c, d, e = expected
        before, h = h, np.tanh(a + b * x[row - 1] + c * h)
        by_weight = (1 - h**2) * (np.array([1, x[row - 1], before, 0, 0]) + c * by_weight)
        slopes = e * by_weight + np.array([0, 0, 0, 1, h])
        expected = expected - 0.3 * (d + e * h - x[row]) * slopes / (1 + 0.3 * slopes @ slopes)
    np.testing.assert_allclose(weights, expected)
    assert row == 39


@pytest.mark.parametrize(("family", "horizon"), [("narx", 1), ("elman", 1), ("narx", 5), ("narx-p", None)])
def test_learning_helps_under_drift_and_does_little_harm_without(family, horizon):
    model, steady, drifted = trained_model(family, horizon), later_rows(), later_rows(gain=1.6)
    assert error(model, steady, online=True) < 1.05 * error(model, steady)
    before = error(model, drifted)
    assert error(model, drifted, online=True) < 0.6 * before
    assert error(model, drifted) == before
    assert error(model.update(later_rows(gain=1.6, seed=2)), drifted) < 0.6 * before


def test_one_wild_value_does_little_harm():
    model, frame = trained_model(), later_rows(seed=2)
    frame.loc[1495, "y"] = 1e4
    before = error(model, later_rows())
    assert error(model.update(frame), later_rows()) < 1.5 * before


@pytest.mark.parametrize("horizon", [1, 6])
@pytest.mark.parametrize("stride", [1, 4, 9])
@pytest.mark.parametrize("direct", [False, True])
def test_no_forecast_depends_on_a_target_from_its_origin_on(horizon, stride, direct):
    model = replace(random_model(np.random.default_rng(stride), members=3, direct=direct), horizon=horizon)
    frame = made_frame(model, gaps=0.1)
    changed = frame.copy()
    changed.loc[46:, ["y", "z"]] += 1.0
    before, after = (model.backtest(data, 10, stride, online=True) for data in (frame, changed))
    known, fixed = before.origin <= 46, model.backtest(frame, 10, stride)
    np.testing.assert_array_equal(before[known][["y", "z"]], after[known][["y", "z"]])
    np.testing.assert_allclose(before.y[before.origin == 10], fixed.y[fixed.origin == 10])
    assert not np.allclose(before[known][["y", "z"]], fixed[known][["y", "z"]])


def test_an_online_backtest_is_an_update_and_a_forecast():
    model, frame = trained_model("elman"), later_rows(gain=1.6)[:101]
    online = model.backtest(frame, 40, online=True).y.iloc[-1]
    assert model.update(frame[:100], start=40).backtest(frame, 100).y[0] == pytest.approx(online)


def test_an_updated_ensemble_keeps_its_shape_and_can_be_saved(tmp_path):
    model = random_model(np.random.default_rng(0), calendar=True, members=3, combine="median")
    before = model.ensemble
    assert model.update(made_frame(model, gaps=0.2)) is model
    model.save(tmp_path / "model.json")
    assert load(tmp_path / "model.json").ensemble == model.ensemble != before
    for old, new in zip(before.members, model.ensemble.members, strict=True):
        assert new == replace(old, network=old.network.with_weights(new.network.weights))


def test_rows_that_teach_nothing_are_refused():
    model = family_model("narx")
    frame, before = made_frame(model), model.ensemble
    for rows, start, cause in ((frame[:5], None, "history"), (frame, 80, "from 0 to 79")):
        with pytest.raises(InputError, match=cause):
            model.update(rows, start)
    assert model.ensemble == before


def test_the_flag(tmp_path, capsys):
    model, frame = trained_model(), later_rows(gain=1.6)[:200]
    model.save(tmp_path / "model.json")
    frame.to_csv(tmp_path / "data.csv", index=False)
    assert not main(["backtest", str(tmp_path / "model.json"), str(tmp_path / "data.csv"), "--start", "9", "--online"])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed.y, model.backtest(frame, 9, online=True).y)
