"""Trials whose workers die, freeze or run out of memory, under Tune and in the pool."""

import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from narxsearch.cluster.executor import RayExecutor
from narxsearch.cluster.placement import Placement
from narxsearch.cluster.runtime import ray_session
from tests.cluster.probes import ListFeed, probe

PROBLEM = SimpleNamespace(targets=np.zeros((1, 100)))


@pytest.fixture(scope="module", autouse=True)
def own_ray():
    with ray_session(None, 2):
        yield


def workers_for(phase, problem=PROBLEM, count=None):
    return closing(RayExecutor(problem, Placement("auto", count, 100, may_grow=False), phase == "tune"))


@pytest.fixture(scope="module", params=["tune", "drain"])
def harmed(request, tmp_path_factory):
    marker = tmp_path_factory.mktemp("harmed") / "tried"
    fates = [probe("freeze"), probe("die once", marker), probe("swell"), probe("die"), probe(), probe()]
    queue, last = ListFeed(fates, timeouts={0: 1.0}), ListFeed([probe("freeze"), probe("freeze")])
    last.prefetch = lambda: setattr(last, "end", time.monotonic())  # The budget ends as a job begins.
    with workers_for(request.param) as workers:
        getattr(workers, request.param)(queue)
        getattr(workers, request.param)(last)
    return SimpleNamespace(outcomes=queue.outcomes, marker=marker, last=last.outcomes)


def test_a_trial_that_hangs_fails(harmed):
    assert harmed.outcomes[0].status == "failed" and harmed.outcomes[0].reason.startswith("hung")


def test_a_trial_whose_worker_dies_runs_again(harmed):
    assert harmed.marker.exists() and harmed.outcomes[1].status == "ok"


def test_a_trial_that_is_refused_memory_fails(harmed):
    assert harmed.outcomes[2].status == "failed" and harmed.outcomes[2].reason.startswith("out of memory")


def test_a_trial_that_is_killed_each_time_as_for_lack_of_memory_fails(harmed):
    assert harmed.outcomes[3].status == "failed" and "died 3 times" in harmed.outcomes[3].reason


def test_the_other_trials_are_unharmed(harmed):
    assert [harmed.outcomes[ticket].status for ticket in (4, 5)] == ["ok", "ok"]


def test_a_trial_that_hangs_at_the_end_does_not_hold_up_the_budget(harmed):
    assert {outcome.reason for outcome in harmed.last.values()} == {"still running at the end of the budget"}


def test_the_pool_goes_on_with_tunes_processes_and_tune_keeps_no_finished_trial():
    swept, evolved = ListFeed([probe()] * 20), ListFeed([probe()] * 3)
    with workers_for("tune", count=1) as workers:
        workers.tune(swept)
        assert not workers._workers._controller.get_trials()
        workers.drain(evolved)
    assert len(places := swept.places() + evolved.places()) == 23
    assert len({place["pid"] for place in places}) == 1


class Unloadable:
    def __reduce__(self):
        return __import__, ("a_module_that_the_node_lacks",)


@pytest.mark.parametrize("phase", ["tune", "drain"])
def test_workers_that_cannot_start_end_in_a_failed_trial_that_says_why(phase):
    queue = ListFeed([probe()])
    with workers_for(phase, Unloadable()) as workers:
        getattr(workers, phase)(queue)
    assert "a_module_that_the_node_lacks" in queue.outcomes[0].reason
