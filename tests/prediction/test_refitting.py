from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from threadpoolctl import threadpool_info, threadpool_limits

from narxsearch import load
from narxsearch.cli.main import main
from narxsearch.errors import InputError
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.prediction import refitting
from narxsearch.series.features import Feature
from narxsearch.series.recordings import Input, Roles
from narxsearch.series.transforms import Transform
from tests.models.made_models import model_of

RELEASED = Path(__file__).parents[1] / "released"


def arx(horizon=1, transform=Transform(), step=0):  # noqa: B008
    """y = 0.5 y[t-1] + u."""
    network = Network(1, (Unit("y1", "linear"),), (0,), (Edge(1, 0, 0, 1.0), Edge(2, 0, 1, 0.5)))
    model = model_of(Ensemble((Member(network, (transform,), step=step),)), Roles(("y",), (Input("u"),)))
    return replace(model, features=(Feature("u", "value", 0),), horizon=horizon)


def plant(noise, rows=1500):
    """y = 0.7 y[t-1] + 2 u."""
    u, shocks = np.random.default_rng(0).normal(size=(2, rows))
    return pd.DataFrame({"u": u, "y": lfilter([1], [1, -0.7], 2 * u + noise * shocks)})


@pytest.mark.parametrize(("horizon", "step"), [(1, 0), (1, 1), (4, 0), (None, 0)])
def test_a_refit_finds_the_plant_of_the_new_rows_and_leaves_the_old_model(horizon, step):
    model = arx(horizon, step=step)
    new = model.refit(plant(0.1))
    np.testing.assert_allclose(new.ensemble.members[0].network.weights, [2, 0.7], rtol=0.03)
    assert model.ensemble.members[0].network.weights.tolist() == [1, 0.5]


def test_the_new_intervals_hold_their_share_of_later_rows():
    rows = plant(2.0, 2500)
    later = arx().refit(rows[:1500]).backtest(rows, 1500, level=80)
    assert later.y_actual.between(later.y_lo_80, later.y_hi_80).mean() == pytest.approx(0.8, abs=0.03)
    assert later.y_hi_80[0] - later.y[0] == pytest.approx(2 * 1.2816, rel=0.15)


@pytest.mark.parametrize("run", ["version-1-free-run", "version-1-inputs", "version-2", "version-2-many-series"])
def test_a_released_model_refitted_on_its_own_rows_is_as_good_as_it_was(run, tmp_path):
    old, data, new = RELEASED / run / "best.json", RELEASED / run / "data.csv", tmp_path / "new.json"
    assert main(["refit", str(old), str(data), "--out", str(new)]) == 0
    before, after = load(old), load(new)
    assert (after.lags, after.weights) == (before.lags, before.weights)
    target, frames = after.roles.targets[0], [model.backtest(data, -30) for model in (before, after)]
    errors = [(frame[target] - frame[f"{target}_actual"]).abs().mean() for frame in frames]
    assert errors[1] < 1.2 * errors[0]


def test_a_new_series_is_taken_in_and_an_absent_one_left_out(caplog):
    model, rows = (
        load(RELEASED / "version-2-many-series/best.json"),
        pd.read_csv(RELEASED / "version-2-many-series/data.csv"),
    )
    twin = rows[rows.unique_id == "item0"].assign(unique_id="twin", y=lambda frame: 100 * frame.y)
    rows = pd.concat([rows[rows.unique_id != "item1"], twin])
    new = model.refit(rows)
    assert "leaves out 1 series ('item1')" in caplog.text
    forecast = new.forecast(rows).groupby("unique_id").y
    np.testing.assert_allclose(forecast.get_group("twin"), 100 * forecast.get_group("item0"), rtol=1e-4)
    assert "did not see" not in caplog.text


def test_rows_that_will_not_do_are_refused():
    with pytest.raises(InputError, match=r"has 12 values.*whole history"):
        arx().refit(plant(0.1, 12))
    with pytest.raises(InputError, match="takes the sqrt of 'y'"):
        arx(transform=Transform("sqrt")).refit(plant(0.1))


def test_the_command_does_not_overwrite_its_model(tmp_path, capsys):
    arx().save(path := tmp_path / "model.json")
    plant(0.1).to_csv(data := tmp_path / "rows.csv", index=False)
    before = path.read_text()
    assert main(["refit", str(path), str(data), "--out", str(path)]) == 2
    assert "would overwrite the model" in capsys.readouterr().err and path.read_text() == before


def kept(model, **settings):
    (member,) = model.ensemble.members
    network = replace(member.network, settings=tuple(settings.items()))
    return replace(model, ensemble=Ensemble((replace(member, network=network),)))


def test_a_refit_repeats_the_settings_that_the_model_has_kept_and_keeps_them():
    rows = plant(0.1)
    rows.loc[:750, "y"] /= 2
    plain, recent = (kept(arx(), recency=recency).refit(rows).ensemble.members[0].network for recency in (0, 20))
    assert plain.weights[0] == pytest.approx(1.5, abs=0.1) and recent.weights[0] == pytest.approx(2, abs=0.05)
    assert recent.settings == (("recency", 20),)


@pytest.mark.parametrize(
    "settings", [{"trainer": "ridge"}, {"trainer": "cbptt"}, {"window": 0}, {"decay": "1"}, {"loss": 2}, {"rows": 9}]
)
def test_damaged_settings_are_refused(settings):
    with pytest.raises(InputError, match="training settings are not valid"):
        kept(arx(), **settings).refit(plant(0.1))


def test_a_refit_trains_on_one_thread_and_gives_the_others_back(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, fits = set(), refitting._fits
    monkeypatch.setattr(refitting, "_fits", lambda *arguments: seen.update(threads()) or fits(*arguments))
    with threadpool_limits(2):
        arx().refit(plant(0.1))
        assert (seen, threads()) == ({1}, {2})
