"""Trials whose workers die, freeze or run out of memory."""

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
def harmed(session, tmp_path_factory):
    """What became of each harmful job."""
    marker = tmp_path_factory.mktemp("harmed") / "tried"
    fates = [probe("freeze"), probe("die once", marker), probe("swell"), probe("die"), probe(), probe()]
    queue, last = ListQueue(fates, timeouts={0: 1.0}), ListQueue([probe("freeze"), probe("freeze")])
    last.prefetch = lambda: setattr(last, "end", time.monotonic())  # The budget ends as a job begins.
    with workers_for(session, PROBLEM) as workers:
        workers.run(queue)
        workers.run(last)
    return SimpleNamespace(outcomes=queue.outcomes, marker=marker, last=last.outcomes)


def failed_for(reason, ticket, harmed):
    return harmed.outcomes[ticket].status == "failed" and reason in harmed.outcomes[ticket].reason


def test_a_trial_that_hangs_fails(harmed):
    assert failed_for("hung", 0, harmed)


def test_a_trial_whose_worker_dies_runs_again(harmed):
    assert harmed.marker.exists() and harmed.outcomes[1].status == "ok"


def test_a_trial_that_is_refused_memory_fails(harmed):
    assert failed_for("out of memory", 2, harmed)


def test_a_trial_that_is_killed_each_time_as_for_lack_of_memory_fails(harmed):
    assert failed_for("died 3 times", 3, harmed)


def test_the_other_trials_are_unharmed(harmed):
    assert {harmed.outcomes[ticket].status for ticket in (4, 5)} == {"ok"}


def test_a_trial_that_hangs_at_the_end_does_not_hold_up_the_budget(harmed):
    assert {outcome.reason for outcome in harmed.last.values()} == {"still running at the end of the budget"}


@pytest.mark.parametrize("way", ["shortcuts"], indirect=True)
def test_tune_in_an_actor_runs_jobs_and_replaces_a_worker_that_hangs(session, monkeypatch):
    monkeypatch.setattr("narxsearch.cluster.executor.through_ray_client", lambda: True)
    queue = ListQueue([probe(), probe("freeze"), probe(), probe()], timeouts={1: 1.0})
    with workers_for(session, PROBLEM, count=1) as workers:
        workers.run(queue)
    assert failed_for("hung", 1, queue) and len({place["pid"] for place in queue.places()}) == 2
    assert len(queue.places()) == 3


@pytest.mark.oldest
def test_tune_reuses_its_process_says_nothing_and_leaves_its_log_level(session, capfd):
    swept, evolved = ListQueue([probe()] * 20), ListQueue([probe()] * 3)
    level = logging.getLogger("ray.tune").level
    with workers_for(session, PROBLEM, count=1) as workers:
        workers.run(swept)
        workers.run(evolved)
    assert len(places := swept.places() + evolved.places()) == 23
    assert len({place["pid"] for place in places}) == 1
    assert logging.getLogger("ray.tune").level == level
    assert capfd.readouterr() == ("", "")


class Unloadable:
    def __reduce__(self):
        return __import__, ("a_module_that_the_node_lacks",)


def test_workers_that_cannot_start_end_in_a_failed_trial_that_says_why(session, monkeypatch):
    monkeypatch.setattr("narxsearch.cluster.dispatch.ATTEMPTS", 1)
    queue = ListQueue([probe()])
    with workers_for(session, Unloadable(), count=1) as workers:
        workers.run(queue)
    assert "a_module_that_the_node_lacks" in queue.outcomes[0].reason
