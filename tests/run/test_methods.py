"""Searches that between them pin every family, trainer and strategy, and boosting."""

import json

import pytest
import yaml
from mlflow import MlflowClient

import narxsearch
from narxsearch.models.families import FAMILIES, takens_layers
from narxsearch.training.trainers import TRAINERS
from tests.run.searching import TASK, completed, plant, with_plant
from tests.tracking.helpers import children


def searched(folder, flags, **space):
    (with_plant(folder) / "space.yaml").write_text(yaml.safe_dump({"space": {"iterations": 8, **space}}))
    completed(folder, "search", *TASK, *flags.split(), "--workers", 1, "--config", "space.yaml", "--out", "run")
    return narxsearch.Result.read(folder / "run")


@pytest.mark.oldest
def test_every_family_and_trainer_is_tried_and_lands_in_mlflow(tmp_path):
    pins = f"--family {','.join(FAMILIES)} --trainer {','.join(TRAINERS)}"
    result = searched(tmp_path, f"{pins} --horizon 3 --trials {len(FAMILIES) + 1} --max-weights 60")
    assert set(result.trials.status) <= {"ok", "stopped"} and result.best.weights <= 60
    runs = children(MlflowClient(result.summary["tracking_uri"]), result.summary["run_id"])
    for name, every in (("family", FAMILIES), ("trainer", TRAINERS)):
        assert set(result.trials[name]) == {run.data.params[name] for run in runs} == set(every)


def test_boosted_direct_networks_are_saved_and_go_on_learning(tmp_path):
    flags = "--family narx,recurrent --trainer lm,cbptt --strategy direct --boost 3 --horizon 2 --trials 3"
    shape = {"hidden": 2, "layers": 1, "lags": "1,2", "input_lags": "1", "difference": "none", "errors": "none"}
    result = searched(tmp_path, f"{flags} --max-weights 200", boost_loss="linear", boost_k=50, **shape)
    ensemble = result.best.ensemble
    assert ensemble.combine == "median" and [member.step for member in ensemble.members] == [1, 1, 1, 2, 2, 2]
    assert ensemble.size <= 200 and set(result.trials.boost_loss) == {"linear"}
    table = result.best.backtest(plant(seed=1), 50, online=True)
    assert (table.y - table.y_actual).std() < 0.4 * table.y_actual.std()


def test_menezes_and_barretos_networks_can_be_pinned(tmp_path):
    shape = {"lags": "takens", "feedback": "takens", "hidden": "takens", "linear_path": False, "difference": "none"}
    result = searched(tmp_path, "--family narx,narx-p --strategy iterated --horizon 5 --trials 2", **shape)
    assert set(result.trials.family) == {"narx", "narx-p"} and set(result.trials.strategy) == {"iterated"}
    assert set(result.trials.hidden) <= {sum(takens_layers(dimension)) for dimension in range(1, 11)}
    names = [name for name, _ in json.loads((result.folder / "minimal.json").read_text())["networks"][0]["units"]]
    assert "g1" in names


@pytest.mark.parametrize(
    ("pins", "reason"),
    [
        ({"simulate": True, "strategy": "direct"}, "a free run has no last step"),
        ({"family": "arx", "trainer": "delays"}, "defined to have no delay lines"),
    ],
)
def test_a_senseless_combination_is_refused_with_the_reason(tmp_path, monkeypatch, pins, reason):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=reason):
        narxsearch.Search(target="y", inputs="u", trials=1, **pins).run(plant())
