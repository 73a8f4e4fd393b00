import numpy as np
import pandas as pd
import pytest

from benchmarks.local import local_search
from narxsearch import Search
from narxsearch.cli.main import build_parser
from narxsearch.errors import InputError
from narxsearch.run.folder import read_manifest, write_manifest
from narxsearch.search.dataset import read_dataset
from tests.run.searching import plant

TASK = {"target": "y", "inputs": "u", "family": "linear", "trials": 1}


@pytest.mark.parametrize("task", [{"simulate": True}, {"horizon": 3}], ids=str)
def test_the_recording_is_scored_and_changes_no_model(task, tmp_path):
    test = plant(200, seed=1)
    results = [local_search(Search(**TASK, **task, test=rows), plant()) for rows in (test, 50 * plant(90, seed=2))]
    for number, result in enumerate(results):
        result.final_models.best.model.save(tmp_path / f"{number}.json")
    assert (tmp_path / "0.json").read_text() == (tmp_path / "1.json").read_text()
    context, best = results[0].context, results[0].final_models.best
    assert context.problem.rows == 300 and best.test.origins.first.min() == 300
    again = best.model.score(test, context.problem.task.warmup)["targets"]["y"]["rmse"]
    assert best.test.metrics()["y"]["rmse"] == pytest.approx(again, rel=1e-6 if "simulate" in task else 0.1)


def test_rows_that_go_on_from_the_data_keep_it_as_their_history():
    data = plant().assign(day=pd.date_range("2024-01-01", periods=300))
    joined, apart = (read_dataset(Search(**TASK, test=data[first:]), data[:250]) for first in (250, 260))
    assert (joined.recordings.spans, joined.test_rows) == (((0, 300),), 50)
    assert (apart.recordings.spans, apart.test_rows) == (((0, 250), (250, 290)), 40)


@pytest.mark.parametrize("on_disk", [True, False])
def test_it_is_found_again_in_a_moved_folder(on_disk, tmp_path, monkeypatch):
    (tmp_path / "old" / "run").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "old")
    plant().to_csv("train.csv", index=False)
    plant(80, seed=1).to_csv("test.csv", index=False)
    search = Search(**TASK, test="test.csv" if on_disk else plant(80, seed=1))
    dataset = read_dataset(search, "train.csv")
    write_manifest(tmp_path / "old" / "run", search, dataset)
    monkeypatch.chdir(tmp_path)
    moved = (tmp_path / "old").rename(tmp_path / "new")
    again = read_manifest(moved / "run")[2]
    assert (again.test_rows, again.recordings.digest()) == (80, dataset.recordings.digest())
    if on_disk:
        plant(80, seed=2).to_csv(moved / "test.csv", index=False)
        with pytest.raises(InputError, match=r"test\.csv has changed"):
            read_manifest(moved / "run")


def test_what_cannot_be_a_test_is_refused(tmp_path):
    data = plant()
    for test, words in [
        (data, "searched too"),
        (data.drop(columns="u"), "no column 'u'"),
        (data.assign(y=np.nan), "'y'|of y"),
        (tmp_path / "absent.csv", "absent.csv"),
    ]:
        with pytest.raises(InputError, match=words):
            read_dataset(Search(**TASK, test=test), data)
    with pytest.raises(InputError, match="Many series are tested on their own latest rows"):
        read_dataset(Search(**TASK, id="shop", test=data), data.assign(shop=np.repeat(["a", "b"], 150)))


def test_the_flag_takes_a_share_or_a_file():
    given = [build_parser().parse_args(["search", "--test", word]).test for word in ("0.3", "later.csv")]
    assert given == [0.3, "later.csv"]
