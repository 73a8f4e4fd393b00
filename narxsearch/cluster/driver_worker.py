"""Running the first trials on a thread of the driver, until an embedded Ray has a worker that is ready."""

import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait

from narxsearch.cluster.jobs import POLL_SECONDS, Event, Job, Workers, run_candidate
from narxsearch.evaluation.candidate import Outcome
from narxsearch.evaluation.problem import Problem
from narxsearch.threads import started

# Polling workers that are still starting blocks the driver, so while it runs trials itself it does so only this often.
STARTING_POLL_SECONDS = 0.25


class DriverWorker:
    """One thread that runs a job at a time, until it is retired."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._outcome: Future[Outcome] = Future()
        self.job: Job | None = None
        self.retired = False
        self.has_finished_one = threading.Event()

    def start(self, job: Job) -> None:
        self.job, self._outcome = job, started(lambda: run_candidate(job.candidate, self._problem))

    def poll(self, seconds: float) -> list[Event]:
        if not (self.job and wait([self._outcome], seconds).done):
            return []
        job, self.job = self.job, None
        self.has_finished_one.set()
        return [(job, self._outcome.result())]


class DriverFirst:
    """Ray's workers, with the driver's thread standing in for them until the first is ready."""

    def __init__(self, driver: DriverWorker, remote: Callable[[], Workers | None], slots: Callable[[], int]) -> None:
        """`remote` returns Ray's workers, or None while Ray starts."""
        self._driver, self._remote, self._slots = driver, remote, slots
        self._polled = 0.0

    def count(self, device: str) -> int:
        remote = self._remote()
        return remote.count(device) if remote else sys.maxsize  # None can be added yet.

    def idle(self, device: str) -> int:
        driver, remote = self._driver, self._remote()
        if remote and (ready := remote.idle(device)):
            driver.retired |= device == "cpu"
            # One worker means one trial at a time, so that results come in the same order whenever Ray arrives.
            return 0 if driver.job and self._slots() == 1 else ready
        return device == "cpu" and not (driver.job or driver.retired)

    def add(self, device: str) -> None:
        self._started().add(device)

    def start(self, job: Job) -> None:
        on_ray = self._driver.retired or job.candidate.settings.device != "cpu"
        (self._started() if on_ray else self._driver).start(job)

    def abandon(self, job: Job) -> None:
        if job is self._driver.job:
            self._driver.job, self._driver.retired = None, True  # A thread cannot be killed.
        else:
            self._started().abandon(job)

    def poll(self) -> list[Event]:
        driver, remote = self._driver, self._remote()
        only_the_driver = driver.job and not (driver.retired and self._slots() > 1)
        events = driver.poll(POLL_SECONDS if only_the_driver else 0)
        if remote and (not only_the_driver or time.monotonic() > self._polled + STARTING_POLL_SECONDS):
            events += remote.poll()
            self._polled = time.monotonic()
            driver.retired |= any(job is None for job, _ in events)  # Workers that cannot start must not go unseen.
        elif not only_the_driver:
            time.sleep(POLL_SECONDS)
        return events

    def _started(self) -> Workers:
        remote = self._remote()
        assert remote
        return remote
