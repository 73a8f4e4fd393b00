"""Trials whose workers die, freeze or run out of memory, under Tune and in the pool."""

import logging
import time
from types import SimpleNamespace

import numpy as np
import pytest

from tests.cluster.probes import ListQueue, own_ray, probe, workers_for

PROBLEM = SimpleNamespace(targets=np.zeros((1, 100)))


@pytest.fixture(scope="module", params=["shortcuts", "public"])
def way(request):
    return request.param


@pytest.fixture(scope="module")
def session(way):
    with own_ray(2, way) as session:
        yield session


@pytest.fixture(scope="module")
def phases(way):
    """The pool is the same either way."""
    return ["tune"] if way == "public" else ["tune", "pool"]


@pytest.fixture(scope="module")
def harmed(session, phases, tmp_path_factory):
    """What became of each harmful job, in each phase."""
    found = []
    for phase in phases:
        marker = tmp_path_factory.mktemp("harmed") / "tried"
        fates = [probe("freeze"), probe("die once", marker), probe("swell"), probe("die"), probe(), probe()]
        queue, last = ListQueue(fates, timeouts={0: 1.0}), ListQueue([probe("freeze"), probe("freeze")])
        last.prefetch = lambda last=last: setattr(last, "end", time.monotonic())  # The budget ends as a job begins.
        with workers_for(session, phase, PROBLEM) as workers:
            workers.run(queue)
            workers.run(last)
        found.append(SimpleNamespace(outcomes=queue.outcomes, marker=marker, last=last.outcomes))
    return found


def failed_for(reason, ticket, harmed):
    return all(run.outcomes[ticket].status == "failed" and reason in run.outcomes[ticket].reason for run in harmed)


def test_a_trial_that_hangs_fails(harmed):
    assert failed_for("hung", 0, harmed)


def test_a_trial_whose_worker_dies_runs_again(harmed):
    assert all(run.marker.exists() and run.outcomes[1].status == "ok" for run in harmed)


def test_a_trial_that_is_refused_memory_fails(harmed):
    assert failed_for("out of memory", 2, harmed)


def test_a_trial_that_is_killed_each_time_as_for_lack_of_memory_fails(harmed):
    assert failed_for("died 3 times", 3, harmed)


def test_the_other_trials_are_unharmed(harmed):
    assert {run.outcomes[ticket].status for run in harmed for ticket in (4, 5)} == {"ok"}


def test_a_trial_that_hangs_at_the_end_does_not_hold_up_the_budget(harmed):
    for run in harmed:
        assert {outcome.reason for outcome in run.last.values()} == {"still running at the end of the budget"}


@pytest.mark.oldest
def test_tune_reuses_its_process_says_nothing_and_leaves_its_log_level(session, capfd):
    swept, evolved = ListQueue([probe()] * 20), ListQueue([probe()] * 3)
    level = logging.getLogger("ray.tune").level
    with workers_for(session, "tune", PROBLEM, count=1) as workers:
        workers.run(swept)
        workers.run(evolved)
    assert len(places := swept.places() + evolved.places()) == 23
    assert len({place["pid"] for place in places}) == 1
    assert logging.getLogger("ray.tune").level == level
    assert capfd.readouterr() == ("", "")


class Unloadable:
    def __reduce__(self):
        return __import__, ("a_module_that_the_node_lacks",)


def test_workers_that_cannot_start_end_in_a_failed_trial_that_says_why(session, phases, monkeypatch):
    monkeypatch.setattr("narxsearch.cluster.dispatch.ATTEMPTS", 1)
    for phase in phases:
        queue = ListQueue([probe()])
        with workers_for(session, phase, Unloadable(), count=1) as workers:
            workers.run(queue)
        assert "a_module_that_the_node_lacks" in queue.outcomes[0].reason
