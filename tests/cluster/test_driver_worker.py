"""The driver's thread standing in for Ray's workers, and a queue that leaves jobs running. No Ray is needed."""

import threading
from dataclasses import dataclass

import pytest

from narxsearch.cluster.dispatch import Dispatch
from narxsearch.cluster.driver_worker import DriverFirst, DriverWorker
from narxsearch.cluster.placement import Placement
from narxsearch.evaluation.candidate import Candidate, Outcome
from tests.cluster.probes import ListQueue, probe


@dataclass(frozen=True)
class Local(Candidate):
    gate: threading.Event | None = None

    def run(self, problem):
        if self.gate:
            self.gate.wait()
        return Outcome("ok", "driver", running_errors=(1.0,))


def local(gate=None):
    made = probe()
    return Local(made.network, "none", made.settings, 0, gate=gate)


class OneWorker:
    """A worker that is ready at once, and ends its job at the next poll."""

    def __init__(self):
        self.job = None

    def count(self, device):
        return 1

    def idle(self, device):
        return self.job is None

    def start(self, job):
        self.job = job

    def poll(self):
        job, self.job = self.job, None
        return [(job, Outcome("ok", "remote", running_errors=(1.0,)))] if job else []


class Recording(ListQueue):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.calls = []

    def next(self, large=False):
        self.calls.append("next")
        return super().next(large)

    def prefetch(self):
        self.calls.append("prefetch")

    def done(self, job, outcome):
        self.calls.append(f"done {job.ticket}")
        super().done(job, outcome)


def dispatch_for(queue, has_arrived):
    placement, remote = Placement("cpu", None, 100, False, lambda: {"CPU": 1}), OneWorker()
    workers = DriverFirst(DriverWorker(None), lambda: remote if has_arrived() else None, placement.slots)
    return Dispatch(queue, workers, placement)


@pytest.mark.parametrize("calls_before_ray", range(1, 12))
def test_the_queue_hears_the_same_whenever_ray_arrives(calls_before_ray):
    never, queue = Recording([local()] * 6), Recording([local()] * 6)
    dispatch_for(never, lambda: False).run()
    dispatch_for(queue, lambda: len(queue.calls) > calls_before_ray).run()
    assert queue.calls == never.calls
    places = [outcome.reason for outcome in queue.outcomes.values()]
    assert places == sorted(places) and set(places) == {"driver", "remote"}


def test_a_trial_that_hangs_in_the_driver_fails_and_the_rest_wait_for_ray():
    gate = threading.Event()
    queue = ListQueue([local(gate), local()], timeouts={0: 0.1})
    dispatch_for(queue, lambda: bool(queue.outcomes)).run()
    gate.set()
    assert queue.outcomes[0].reason.startswith("hung") and queue.outcomes[1].reason == "remote"


def test_jobs_go_on_running_between_two_drains_of_a_queue():
    gate = threading.Event()
    queue = ListQueue([local(), local(gate)])
    queue.has_enough = lambda: 0 in queue.outcomes and not gate.is_set()
    dispatch = dispatch_for(queue, lambda: False)
    dispatch.run()
    assert list(queue.outcomes) == [0]
    gate.set()
    dispatch.run()
    assert [outcome.status for outcome in queue.outcomes.values()] == ["ok", "ok"]
