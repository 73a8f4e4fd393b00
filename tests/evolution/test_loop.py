import os
import random
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.languages import solves
from benchmarks.local import local_search
from benchmarks.systems import SYSTEMS, strings
from narxsearch.api.search import Search
from narxsearch.errors import InputError
from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.evolution.individual import Individual
from narxsearch.evolution.mutations import layered
from narxsearch.evolution.plan import fingerprint
from narxsearch.evolution.selection import fitness_of
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.models.builder import taps_of
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import tdnn
from narxsearch.training.settings import TrainingSettings
from tests.evolution.made import alphabet_of, evolved


@pytest.fixture(scope="module")
def alphabet():
    return alphabet_of()


@pytest.fixture(scope="module")
def run(alphabet):
    return evolved(alphabet, 48)


def test_no_graph_is_trained_twice_and_each_trial_tells_its_story(run):
    trials, reports = run
    candidates = [trial.candidate for trial in trials]
    assert len({(fingerprint(candidate.network), candidate.transform) for candidate in candidates}) == 48
    assert [trial.candidate.params["generation"] for trial in trials] == [number // 8 for number in range(48)]
    assert {trial.candidate.method for trial in trials} == {"evolve", "prune"}
    for candidate in (trial.candidate for trial in trials):
        assert candidate.params["genome"] == "; ".join(candidate.about["rules"])
        assert candidate.about["derivation"][-1].startswith("pruned") == (candidate.method == "prune")
    assert [report["generation"] for report in reports] == list(range(6))
    assert reports[-1]["best_error"] == pytest.approx(min(trial.error for trial in trials), rel=2e-3)
    assert all(0 < report["diversity"] <= 1 for report in reports)


def test_a_replay_proposes_the_same_whatever_else_draws_random_numbers(alphabet, run):
    def answer(number, _):
        random.seed(number)
        return run[0][number].outcome

    replayed, reports = evolved(alphabet, 48, answer=answer)
    assert (replayed, reports) == run
    assert random.random() == random.Random(47).random()
    assert evolved(alphabet, 16, seed=1)[0] != run[0][:16]


def test_another_process_with_other_hashes_proposes_the_same(run):
    code = "from tests.evolution.made import *; print([t.candidate.params for t in evolved(alphabet_of(), 32)[0]])"
    environment, root = {**os.environ, "PYTHONHASHSEED": "77"}, Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", code], cwd=root, env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == str([trial.candidate.params for trial in run[0][:32]]), done.stderr


def test_a_swept_network_is_pruned_and_passes_on_its_recipe(alphabet):
    network = tdnn(Layout(4, 1, tuple(taps_of([1, 2], range(6, 9))), (1, 2, 3, 4), hidden=(3,), linear_path=True))
    candidate = Candidate(network, "none", TrainingSettings(decay=0.07), 0)
    swept = Trial(0, replace(candidate, family="tdnn"), candidate.run(alphabet.problem))
    trials = [t for t in evolved(alphabet, 6, earlier=[swept])[0] if t.candidate.proposer != "find law"][:3]
    assert all(
        (t.candidate.method, t.candidate.family, t.candidate.params["parent"]) == ("prune", "tdnn", 0) for t in trials
    )
    assert 0.07 in [trial.candidate.settings.decay for trial in trials]
    assert any(trial.weights < 0.7 * swept.weights and trial.error < swept.error for trial in trials)


def test_evolution_ends_when_every_allowed_graph_was_tried():
    trials, reports = evolved(alphabet_of("AR(2)", rows=60, max_lag=1), 200, max_weights=1)
    assert reports is None
    assert {trial.weights for trial in trials} == {1}


def test_evolution_goes_on_when_every_trial_fails(alphabet):
    trials, reports = evolved(alphabet, 40, answer=lambda *_: Outcome("failed"), batch=20, max_weights=15)
    assert [trial.candidate.params["generation"] for trial in trials] == [0] * 20 + [1] * 20
    assert max(trial.candidate.network.size for trial in trials) <= 15
    assert reports == []


def test_de_campos_s_terms_break_ties_or_are_weighed_with_the_error(alphabet, run):
    def fitness(hidden, error, **settings):
        genome = layered(alphabet, [("y1", 1)], hidden)
        outcome = Outcome("ok", running_errors=(error,), weights=9)
        individual = Individual(replace(run[0][0], outcome=outcome), genome, alphabet.develop(genome), [], alphabet)
        return fitness_of(individual, EvolutionSettings(**settings))

    assert fitness(1, 0.50001).dominates(fitness(3, 0.5))
    assert fitness(3, 0.49).dominates(fitness(1, 0.5))
    assert fitness(1, 0.5, fitness="weighted", hidden_cost=0.05) > fitness(
        3, 0.49, fitness="weighted", hidden_cost=0.05
    )
    assert fitness(1, 0.5, fitness="weighted", hidden_cost=0) < fitness(3, 0.49, fitness="weighted", hidden_cost=0)


def test_the_single_fitness_finds_the_system_too(alphabet):
    trials, _ = evolved(alphabet, 24, settings=EvolutionSettings(population=8, fitness="weighted"))
    assert pareto_front(trials)[-1].error < 0.11  # The noise is 0.09 of the spread.


@pytest.mark.parametrize(
    "table",
    [{"population": 3}, {"population": 8.5}, {"fitness": "best"}, {"rule_cost": -1}, {"hidden_cost": "high"}],
)
def test_bad_settings_are_named(table):
    with pytest.raises(InputError, match=next(iter(table))):
        EvolutionSettings(**table)


@pytest.mark.parametrize("name", ["white noise", "seasonal", "saturation"])
def test_known_structure_is_recovered(name):
    frame = SYSTEMS[name].frame(0)
    search = Search(target="y", inputs=list(frame.columns[:-1]), method="evolve", trials=40)
    assert local_search(search, frame).final_models.minimal.model.lags == SYSTEMS[name].lags


def test_temporal_xor_is_solved():
    rng = np.random.default_rng(0)
    search = Search(target="accepted", inputs="bit", simulate=True, method="evolve", trials=40, test=0)
    model = local_search(search, strings("temporal XOR", 32, 12, rng)).final_models.minimal.model
    assert model.hidden <= 3
    assert solves(model, strings("temporal XOR", 8, 30, rng))
