"""What a user opens is swept from the first trial, and what they pin holds."""

import optuna
import pytest

from benchmarks.local import local_search
from narxsearch import InputError, Search
from narxsearch.cli.search import EXAMPLE
from narxsearch.evaluation.candidate import Outcome
from narxsearch.evaluation.trial import Trial
from narxsearch.run.schedule import methods
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.space import search_space
from narxsearch.search.sweep import Sweep
from tests.run.searching import plant

PLANT = {"target": "y", "inputs": "u"}


def proposed(count, data=None, earlier=(), **settings):
    """The sweep's next trials, each of which is told an error without being trained."""
    spec = Search(**(PLANT if data is None else {}), **settings)
    context = SearchContext.of(spec, read_dataset(spec, plant() if data is None else data))
    sweep, trials = Sweep(context, search_space(context), earlier), []
    for number in range(count):
        trials.append(Trial(number, sweep.ask(), Outcome("stopped", score=1.0 + number % 3)))
        sweep.tell(trials[-1], first=True)
    return trials


def values(trials, name):
    return [trial.candidate.params[name] for trial in trials]


def test_an_opened_dimension_is_sampled_at_once_by_trainers_that_have_it():
    initialisers = ["small", "uniform", "nguyen-widrow"]
    trials = proposed(6, space={"learning_rate": {"min": 0.001, "max": 0.1}, "initialiser": initialisers})
    assert set(values(trials, "initialiser")) == set(initialisers)
    assert len({trial.candidate.settings.learning_rate for trial in trials}) == 6
    assert "lm" not in values(trials, "trainer")


def test_a_dimension_that_cannot_matter_gets_a_message(caplog):
    proposed(0, trainer="lm", space={"learning_rate": [0.01, 0.1]})
    assert "learning_rate has no effect with the trainer lm" in caplog.text


def test_no_smoothing_means_none():
    assert not any(trial.candidate.smoothing for trial in proposed(24, EXAMPLE, space={"smoothing": "none"}))


def test_an_unrelated_key_changes_no_size():
    sizes = [
        [trial.candidate.network.size for trial in proposed(16, space=space)[::2]]
        for space in ({}, {"calendar": False})
    ]
    assert sizes[0] == sizes[1]


def test_evolution_runs_beside_a_space_and_keeps_to_it():
    assert methods(Search(space={"hidden": [2, 3]})) == ("sweep",)
    trials = local_search(Search(**PLANT, space={"decay": [7.0]}, trials=14), plant()).trials
    assert {trial.candidate.method for trial in trials} > {"sweep"}
    assert {trial.candidate.settings.decay for trial in trials} == {7.0}


@pytest.mark.parametrize("sampler", ["tpe", "random", "qmc"])
def test_a_named_sampler_proposes_every_trial(sampler):
    trials = proposed(5, sampler=sampler)
    assert {trial.candidate.proposer for trial in trials} == {"sampler"} and len(set(values(trials, "decay"))) == 5


def test_a_grid_of_some_dimensions_visits_each_point():
    grid = {"hidden": [2, 3], "order": [1, 4]}
    for settings in ({"sampler": optuna.samplers.GridSampler(grid)}, {"sampler": "grid", "space": grid}):
        trials = proposed(4, **settings)
        assert set(zip(values(trials, "hidden"), values(trials, "order"), strict=True)) == {
            (2, 1),
            (2, 4),
            (3, 1),
            (3, 4),
        }


def test_a_grid_needs_values():
    with pytest.raises(InputError, match="needs the values to try"):
        proposed(1, sampler="grid")


def test_a_seeded_sampler_goes_on_after_a_resume():
    first = proposed(3, sampler=optuna.samplers.RandomSampler(1))
    later = proposed(3, earlier=first, sampler=optuna.samplers.RandomSampler(1))
    assert values(first + later, "decay") == values(proposed(6, sampler=optuna.samplers.RandomSampler(1)), "decay")


@pytest.mark.parametrize("family", ["gru", "lstm"])
def test_gated_cells_learn_a_plant(family):
    search = Search(**PLANT, simulate=True, family=family, trainer="lm", trials=3, space={"hidden": 2})
    assert local_search(search, plant()).final_models.minimal.test.error < 0.2


def test_a_grids_sizes_and_transform_hold_as_a_spaces_do():
    (trial,) = proposed(1, sampler=optuna.samplers.GridSampler({"hidden": [100]}))
    assert trial.candidate.params["hidden"] == 100
    search = Search(sampler=optuna.samplers.GridSampler({"transform": ["sqrt"]}), trials=5)
    assert {trial.candidate.transform for trial in local_search(search, EXAMPLE).trials} == {"sqrt"}
