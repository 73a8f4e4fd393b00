"""A Tune scheduler of the user's, and a search that starts from an earlier one."""

from dataclasses import replace

import pytest
from ray.tune import schedulers

import narxsearch
from benchmarks.local import local_search
from narxsearch.evaluation.candidate import COMPLETE
from narxsearch.run.earlier import check_start, earlier_candidates
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from tests.run.searching import plant

TASK = {"target": "y", "inputs": "u", "simulate": True, "method": "sweep"}


class StopsEveryOther(schedulers.FIFOScheduler):
    """Ends the second and fourth trial at their first report, and the others once they have had every fold."""

    def __init__(self):
        super().__init__()
        self.errors = {}

    def on_trial_result(self, tune_controller, trial, result):
        self.errors.setdefault(trial.trial_id, []).append(result["validation_error"])
        last = 1 if list(self.errors).index(trial.trial_id) % 2 else COMPLETE + 1
        return self.STOP if result["training_iteration"] >= last else self.CONTINUE


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder, scheduler = tmp_path_factory.mktemp("steps"), StopsEveryOther()
    places = {"out": folder / "run", "tracking_uri": folder / "log.db"}
    search = narxsearch.Search(**TASK, **places, trials=4, workers=1, scheduler=scheduler, family="narx", trainer="lm")
    return search.run(plant()).trials, scheduler, folder / "run"


def test_a_tune_scheduler_hears_each_rungs_error_and_decides(earlier):
    trials, scheduler, _ = earlier
    assert list(trials["rung"]) == [COMPLETE, 0, COMPLETE, 0]
    assert list(trials["proposer"]) == ["portfolio", "sampler"] * 2
    heard = list(scheduler.errors.values())
    assert [len(errors) for errors in heard] == [3, 1, 3, 1]
    assert [errors[-1] for errors in heard[::2]] == pytest.approx(list(trials["validation_error"][::2]), rel=1e-4)


def test_a_scheduler_that_pauses_trials_is_refused():
    with pytest.raises(narxsearch.InputError, match="continues or stops"):
        narxsearch.Search(scheduler=schedulers.HyperBandScheduler())


@pytest.mark.parametrize("name", ["", "minimal.json"])
def test_a_search_starts_from_earlier_networks_and_their_weights(earlier, name):
    trials, _, folder = earlier
    data = plant(seed=1).assign(other=plant(seed=2)["u"])
    search = narxsearch.Search(**TASK | {"inputs": ["other", "u"]}, trials=1, start_from=folder / name)
    (first,) = local_search(search, data).trials
    assert first.candidate.proposer == "start-from" and first.weights in set(trials["weights"])
    assert first.error < 1.5 * trials["validation_error"].max()


def test_of_several_fits_of_one_network_the_heaviest_is_the_start(earlier, tmp_path):
    model = narxsearch.load(earlier[2] / "minimal.json")
    (member,) = model.ensemble.members
    other = replace(member, network=member.network.with_weights(member.network.weights / 2), ensemble_weight=0.5)
    replace(model, ensemble=replace(model.ensemble, members=(other, member, other))).save(tmp_path / "bagged.json")
    search = narxsearch.Search(**TASK, start_from=tmp_path / "bagged.json")
    (start,) = earlier_candidates(SearchContext.of(search, read_dataset(search, plant())))
    assert start.network.weights == pytest.approx(member.network.weights)


def test_a_start_that_reads_another_input_is_refused(earlier, tmp_path):
    search = narxsearch.Search(target="y", inputs="v", start_from=earlier[2], out=tmp_path / "run")
    with pytest.raises(narxsearch.InputError, match="reads 'u', which is no input"):
        search.run(plant().rename(columns={"u": "v"}))


def test_a_start_whose_folds_were_others_gets_a_warning(earlier, caplog):
    for rows, warned in ((300, False), (280, True)):
        search = narxsearch.Search(**TASK, start_from=earlier[2])
        check_start(SearchContext.of(search, read_dataset(search, plant(rows))))
        assert ("will flatter them" in caplog.text) == warned
