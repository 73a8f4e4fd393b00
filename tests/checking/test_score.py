import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import narxsearch
from benchmarks.local import local_search
from narxsearch.cli.main import main
from narxsearch.errors import InputError
from narxsearch.report.scores import residual_tests

RELEASED = Path(__file__).parents[1] / "released"


def plant(seed, extra=0.0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=600)
    y = lfilter([0, 0.5], [1, -0.7], u) + extra * np.roll(u, 9) + 0.05 * rng.normal(size=600)
    return pd.DataFrame({"u": u, "y": y})


def shops():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=84)
    sales = (size * (10 + days.day_of_week + 0.3 * rng.normal(size=84)) for size in (1, 5, 30))
    return pd.concat(pd.DataFrame({"shop": f"s{n}", "day": days, "y": y}) for n, y in enumerate(sales))


def searched(data, **task):
    return local_search(narxsearch.Search(target="y", family="linear", trials=1, **task), data).final_models.best.model


@pytest.fixture(scope="module")
def model():
    return searched(plant(0), inputs="u", simulate=True, space={"lags": [[1]], "input_lags": [[1]]})


@pytest.fixture
def files(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.json")
    plant(1).to_csv("data.csv", index=False)
    return ["model.json", "data.csv"]


@pytest.mark.parametrize("start", [None, 100])
def test_a_plant_is_scored_on_the_free_run_that_simulate_gives(model, start):
    data = plant(1)
    run = model.simulate(data, start)["y"].to_numpy()
    actual = data["y"].to_numpy()[-len(run) :]
    scores, rmse = model.score(data, start)["targets"]["y"], np.sqrt(np.mean((run - actual) ** 2))
    assert [scores["rmse"], scores["mae"]] == pytest.approx([rmse, np.abs(run - actual).mean()])
    assert scores["fit"] == pytest.approx(100 * (1 - rmse / actual.std()))
    history = data["y"].to_numpy()[: -len(run)]
    assert scores["baselines"]["naive"]["mae"] == pytest.approx(np.abs(actual - history[-1]).mean())
    assert scores["baselines"]["mean"]["mae"] == pytest.approx(np.abs(actual - history.mean()).mean())
    assert scores["residuals"]["white"] and scores["residuals"]["inputs"]["u"]["independent"]


def test_an_effect_that_the_model_lacks_shows_at_its_lag(model):
    test = model.score(plant(1, extra=0.1))["targets"]["y"]["residuals"]["inputs"]["u"]
    assert not test["independent"] and test["lag"] == 9 and test["correlation"] > 0.8


def test_smooth_signals_are_seldom_called_correlated_and_never_white():
    signals = lfilter([1], [1, -0.95], np.random.default_rng(0).normal(size=(40, 2, 800)))
    tests = [residual_tests(miss, {"u": u}, np.zeros(800, dtype=int)) for miss, u in signals]
    assert not any(test["white"] for test in tests)
    assert sum(test["inputs"]["u"]["independent"] for test in tests) >= 39


@pytest.mark.parametrize("many", [False, True])
def test_forecasts_are_scored_as_backtest_makes_them(many):
    data = shops() if many else shops()[:84].drop(columns="shop")
    forecaster = searched(data, horizon=7, id=["shop"] * many)
    scores, table = forecaster.score(data, -28), forecaster.backtest(data, -28)
    assert (scores["rows"], scores["series"]) == (len(table), 3 if many else 1)
    assert scores["targets"]["y"]["mae"] == pytest.approx((table["y"] - table["y_actual"]).abs().mean())
    weeks = data["y"].to_numpy().reshape(-1, 84)
    seasonal = scores["targets"]["y"]["baselines"]["seasonal-naive"]
    assert seasonal["mae"] == pytest.approx(np.abs(weeks[:, -28:] - weeks[:, -35:-7]).mean())
    assert forecaster.score(data)["targets"]["y"]["residuals"]["p_value"] > 1e-4


@pytest.mark.parametrize("folder", sorted(path.parent.name for path in RELEASED.glob("*/data.csv")))
def test_a_model_of_an_earlier_release_is_scored(folder):
    old, data = narxsearch.load(RELEASED / folder / "best.json"), RELEASED / folder / "data.csv"
    table = old.backtest(data, -12)
    for name, scores in old.score(data, -12)["targets"].items():
        assert scores["mae"] == pytest.approx((table[name] - table[f"{name}_actual"]).abs().mean())


def test_rows_without_a_target_are_refused(model):
    data = plant(1)
    data.loc[50:, "y"] = np.nan
    with pytest.raises(InputError, match="no value of y to score against"):
        model.score(data, 60)


def test_the_command_prints_tables_or_json(model, files, capsys):
    assert main(["score", *files]) == 0
    assert {"RMSE", "naive", "white", "independent"} <= set(capsys.readouterr().out.split())
    assert main(["score", *files, "--json", "--start", "50"]) == 0
    assert json.loads(capsys.readouterr().out) == model.score("data.csv", 50)


@pytest.mark.parametrize("command", ["simulate", "backtest --start 590", "score", "score --json", "inspect --csv"])
def test_out_holds_what_would_be_printed(command, files, capsys):
    words = [*command.split(), *files[command.startswith("inspect") :]]
    assert main(words) == 0
    printed = capsys.readouterr().out
    assert main([*words, "--out", "result"]) == 0
    assert (capsys.readouterr().out, Path("result").read_text()) == ("", printed)


@pytest.mark.parametrize("out", ["data.csv", "./model.json", "link.csv", ".", "absent/table.csv"])
def test_out_spares_what_is_read(out, files, capsys):
    Path("link.csv").symlink_to("data.csv")
    before = [Path(name).read_bytes() for name in files]
    assert main(["forecast", *files, "--out", out]) == 2
    assert f"--out {out}" in capsys.readouterr().err
    assert [Path(name).read_bytes() for name in files] == before


def test_a_failed_command_leaves_the_earlier_output(files):
    shutil.copy("data.csv", "table.csv")
    assert main(["simulate", *files, "--warmup", "9999", "--out", "table.csv"]) == 2
    assert Path("table.csv").read_bytes() == Path("data.csv").read_bytes()
