"""Evolution on several workers, where a generation is bred while the last one's final trials still run."""

import json
from collections import deque

import pytest

import narxsearch
from narxsearch.cluster.jobs import run_candidate
from narxsearch.run.budget import Budget
from narxsearch.run.queues import BatchQueue
from narxsearch.run.schedule import Schedule
from narxsearch.run.state import SearchState
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.space import search_space
from tests.run.searching import plant


class TwoAtOnce:
    """Holds two jobs, ends the older or the newer, and interrupts the search once it has `trials`."""

    def __init__(self, state, problem, trials, newest_first):
        self.state, self.problem, self.trials, self.newest_first = state, problem, trials, newest_first
        self.running, self.left_running = deque(), []

    def slots(self):
        return 2

    def run(self, queue):
        while not self.state.interrupted and isinstance(queue, BatchQueue):
            while len(self.running) < 2 and (job := queue.next()):
                self.running.append(job)
            if queue.has_enough() or not self.running:
                return self.left_running.append(len(self.running))
            job = self.running.pop() if self.newest_first else self.running.popleft()
            queue.done(job, run_candidate(job.candidate, self.problem))
            self.state.interrupted = len(self.state.trials) >= self.trials


@pytest.fixture(scope="module")
def evolved():
    spec = narxsearch.Search(target="y", inputs="u", method="evolve", seed=3)
    context = SearchContext.of(spec, read_dataset(spec, plant(150)))
    plain = list(baselines(context))

    def run(journal, trials, newest_first=False):
        state = SearchState(context.problem, lambda record: journal.append(json.loads(json.dumps(record))), [*journal])
        if not state.allowance:
            state.begin_allowance(1e6, None)
        executor = TwoAtOnce(state, context.problem, trials, newest_first)
        Schedule(Budget(context, state), search_space(context), plain).run(executor)
        return {number: (trial.weights, trial.error) for number, trial in state.trials.items()}, executor.left_running

    return run


def test_workers_are_busy_while_a_generation_is_bred_and_a_resumed_search_goes_the_same_way(evolved):
    unbroken, left_running = evolved([], 28)
    assert len(left_running) >= 2 and all(left_running)
    evolved(journal := [], 14, newest_first=True)
    resumed, _ = evolved(journal, 28)
    assert [resumed[number] for number in range(26)] == [unbroken[number] for number in range(26)]


class OneAtATime:
    def __init__(self, problem):
        self.problem = problem

    def slots(self):
        return 1

    def run(self, queue):
        while job := queue.next():
            queue.done(job, run_candidate(job.candidate, self.problem))


def test_a_search_that_is_killed_between_two_finalists_goes_the_same_way():
    spec = narxsearch.Search(target="y", inputs="u", method="evolve", seed=3)
    context = SearchContext.of(spec, read_dataset(spec, plant(120)))
    plain = list(baselines(context))

    def run(journal):
        state = SearchState(context.problem, lambda record: journal.append(json.loads(json.dumps(record))), [*journal])
        if not state.allowance:
            state.begin_allowance(None, 24)
        Schedule(Budget(context, state), search_space(context), plain).run(OneAtATime(context.problem))
        return [(trial.candidate.proposer, trial.weights, trial.error) for trial in state.in_order()]

    unbroken = run(journal := [])
    assert len(unbroken) == 24 and [row[0] == "distil" for row in unbroken[21:]] == [False, True, True]
    assert run(journal[:-1]) == unbroken
