"""Successive halving on made-up reports, and in real searches."""

import json
from collections import Counter
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from benchmarks.local import InProcess, local_search
from benchmarks.replay import ANY, replayed
from narxsearch import Search
from narxsearch.evaluation.candidate import COMPLETE, Outcome
from narxsearch.run.budget import Budget
from narxsearch.run.schedule import Schedule, has_steps_left
from narxsearch.run.state import SearchState
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.halving import Halving, merged, step
from narxsearch.search.space import search_space
from narxsearch.search.sweep import Sweep
from tests.run.searching import plant

TASK = {"target": "y", "inputs": "u", "simulate": True, "method": "sweep"}


def report(number, rung, score, before=None, seconds=1.0, falling=0.0):
    outcome = Outcome("ok" if rung >= COMPLETE else "stopped", fits=(score,), score=score, seconds=seconds)
    return merged(before, number, replace(ANY, rung=rung), replace(outcome, falling=falling), timed=True)


def promoted(trials):
    halving = Halving([report(98, 0, 9.0), report(99, COMPLETE, 9.0), *trials], timed=False)
    return [trial.number for trial in iter(lambda: halving.promotion(0.0, True), None)]


def test_the_best_third_of_a_rung_goes_on_the_best_first():
    scores = [0.5, 0.9, 0.2, 0.7, 0.3, 0.8]
    assert promoted(report(number, 0, score) for number, score in enumerate(scores)) == [2, 4]


def test_a_cheap_trial_that_is_nearly_as_good_goes_first():
    assert promoted([report(0, 0, 0.50, seconds=10.0), report(1, 0, 0.51, seconds=0.1)]) == [1]
    assert promoted([report(0, 0, 0.25, seconds=10.0), report(1, 0, 0.51, seconds=0.1)]) == [0]


def test_a_slow_starter_whose_error_still_falls_gets_its_chance():
    assert promoted([report(0, 0, 0.5), report(1, 0, 0.6, falling=0.2)]) == [1]


def test_a_leader_trains_while_it_gains_and_keeps_its_best_weights():
    leader = report(0, COMPLETE, 0.5)
    gained = report(0, COMPLETE + 1, 0.4, leader)
    lost = report(0, COMPLETE + 2, 0.45, gained)
    assert not gained.outcome.last and lost.outcome.last
    assert (lost.outcome.fits, lost.outcome.score, lost.outcome.seconds) == ((0.4,), 0.4, 3.0)


def test_a_step_goes_on_from_the_weights_with_more_rows_and_a_longer_window():
    before = replace(ANY, settings=replace(ANY.settings, window=10, rows=1000))
    after = step(before, COMPLETE + 1, Outcome("ok", fits=("weights",)), longest_window=12)
    assert after.starts == ("weights",) and after.settings.rows > 1000 and after.settings.window == 12


def test_a_replay_on_enough_workers_takes_as_long_as_the_best_trial():
    curves = np.zeros((9, 4, 3))
    curves[:, :, 0], curves[:, :, 2] = np.arange(1, 10)[:, None] * [4, 3, 2, 1], 1.0
    score, seconds = replayed(curves, 32, 0, goal=2.0)
    assert score == 2.0 and seconds == pytest.approx(3.0, abs=1.1)


def test_the_sampler_proposes_half_and_stopped_trials_cost_less():
    trials = local_search(Search(**TASK, trials=30), plant()).trials
    proposers = [trial.candidate.proposer for trial in trials]
    assert proposers.count("sampler") >= 15 and "portfolio" in proposers and "sampler" in proposers[:2]
    rungs = [trial.candidate.rung for trial in trials]
    assert min(rungs) == 0 and max(rungs) > COMPLETE


def test_without_a_scheduler_every_trial_has_all_folds():
    trials = local_search(Search(**TASK, trials=4, scheduler="none"), plant()).trials
    assert {trial.candidate.rung for trial in trials} == {COMPLETE}


class Killed(InProcess):
    def __init__(self, problem, steps):
        super().__init__(problem)
        self.steps = steps

    def run(self, queue):
        jobs = queue.next
        queue.next = lambda: jobs() if self.take_step() else None
        super().run(queue)

    def take_step(self):
        self.steps -= 1
        return self.steps >= 0


def test_a_resumed_search_has_every_step_and_continues_the_trials_that_had_paused():
    spec, journal = Search(**TASK), []
    context = SearchContext.of(spec, read_dataset(spec, plant()))

    def opened():
        return SearchState(context.problem, lambda record: journal.append(json.loads(json.dumps(record))), [*journal])

    def search(state, steps):
        Schedule(Budget(context, state), search_space(context), []).run(Killed(context.problem, steps))
        return {number: (trial.candidate.rung, trial.outcome.fits) for number, trial in state.trials.items()}

    (state := opened()).begin_allowance(None, 8)
    killed = search(state, 10)
    assert search(opened(), 0) == killed
    resumed = search(opened(), 1000)
    assert len(resumed) == 8 and any(resumed[number][0] > rung for number, (rung, _) in killed.items())


def test_a_search_killed_after_its_last_trials_first_step_goes_on():
    spec = Search(**TASK)
    context = SearchContext.of(spec, read_dataset(spec, plant()))
    (state := SearchState(context.problem, lambda _: None)).begin_allowance(None, 1)
    for steps, left in ((1, True), (100, False)):
        Schedule(Budget(context, state), search_space(context), []).run(Killed(context.problem, steps))
        assert has_steps_left(Budget(context, state)) == left == (not state.front)


def test_trials_that_have_stopped_gaining_do_not_crowd_out_the_best():
    stuck = [report(number, COMPLETE + 1, 0.6, report(number, COMPLETE, 0.5, falling=0.5)) for number in range(3)]
    assert promoted([*stuck, report(3, COMPLETE, 0.4)]) == [3]


def test_the_portfolios_trials_go_on_whatever_their_place_if_they_are_within_reach():
    trials = [report(number, 0, score) for number, score in enumerate([0.5, 0.6, 0.9, 1.1])]
    trials[2:] = [replace(trial, candidate=replace(trial.candidate, proposer="portfolio")) for trial in trials[2:]]
    assert promoted(trials) == [2, 0]


@pytest.mark.parametrize("winner", ["linear", "hammerstein"])
def test_the_family_that_keeps_winning_gets_a_growing_share_of_the_steps(winner):
    spec, rng = Search(**TASK), np.random.default_rng(0)
    context = SearchContext.of(spec, read_dataset(spec, plant()))
    sweep, halving = Sweep(context, search_space(context), []), Halving([], timed=True)
    numbers, won = count(), []
    for done in range(160):
        before = halving.promotion(done / 160, True)
        candidate = step(before.candidate, before.candidate.rung + 1) if before else step(sweep.ask(), 0)
        won.append(candidate.family == winner)
        score = rng.uniform(1, 1.2) * (0.7 if won[-1] else 1) * 0.9**candidate.rung
        outcome = Outcome("ok" if candidate.rung >= COMPLETE else "stopped", fits=(None,), score=score, seconds=1.0)
        trial = merged(before, before.number if before else next(numbers), candidate, outcome, timed=True)
        sweep.tell(trial, first=not before)
        halving.tell(trial, candidate.rung, outcome.seconds)
    assert np.mean(won[-40:]) > max(np.mean(won[:40]), 0.5)


def test_a_family_that_keeps_losing_gives_its_turns_to_the_others_but_not_all():
    def families(errors, earlier=()):
        spec = Search(**TASK)
        context = SearchContext.of(spec, read_dataset(spec, plant()))
        sweep, trials = Sweep(context, search_space(context), earlier), []
        for number in range(len(earlier), len(earlier) + 50):
            candidate = sweep.ask()
            outcome = Outcome("stopped", fits=(1,), score=errors.get(candidate.family, 1.0))
            trials.append(merged(None, number, candidate, outcome, timed=False))
            sweep.tell(trials[-1], first=True)
        return trials, Counter(trial.candidate.family for trial in trials)

    (_, level), (trials, behind) = families({}), families({"narx": 2.0})
    assert level["narx"] >= 7 and behind["narx"] == 3
    # A resumed search knows the standings, and which entries of the portfolio are left.
    assert families({"narx": 2.0}, trials)[1]["narx"] == 1
