"""A search's workers on Ray: Tune for the sweep, a pool for evolution's batches."""

import time

import ray

from narxsearch.cluster.jobs import Feed, Job, Report
from narxsearch.cluster.placement import Placement
from narxsearch.cluster.pool import Pool
from narxsearch.cluster.tuning import run_tune
from narxsearch.training.problem import Problem


class RayWorkers:
    def __init__(self, problem: Problem, placement: Placement, embedded: bool) -> None:
        placement.check()
        self._placement, self._embedded = placement, embedded
        self._problem = ray.put(problem)
        self._pool = Pool(self._problem)
        self._looked, self._slots, self.gpus = -float("inf"), 0, 0.0

    def slots(self) -> int:
        if time.monotonic() > self._looked + 1:
            self._looked, self._slots, self.gpus = time.monotonic(), self._placement.slots(), self._placement.gpus()
        return self._slots

    def _size(self) -> int:
        """On a cluster, a few more than fit: what waits is the demand that an autoscaler sees."""
        slots = self.slots()
        return slots if self._embedded else min(slots + max(1, slots // 4), self._placement.workers or 2 * slots)

    def tune(self, feed: Feed) -> None:
        self._pool.close()
        run_tune(_Placed(feed, self._placement, self), self._problem, self._size)

    def drain(self, feed: Feed) -> None:
        self._pool.drain(_Placed(feed, self._placement, self), self._size)

    def close(self) -> None:
        self._pool.close()


class _Placed:
    """A feed whose candidates name the device that they are to run on."""

    def __init__(self, feed: Feed, placement: Placement, workers: RayWorkers) -> None:
        self._feed, self._placement, self._workers = feed, placement, workers
        self.think_ahead, self.overdue, self.interrupted = feed.think_ahead, feed.overdue, feed.interrupted

    def next(self) -> Job | None:
        job = self._feed.next()
        return job and job._replace(candidate=self._placement.placed(job.candidate, self._workers.gpus))

    def done(self, job: Job, report: Report) -> None:
        self._feed.done(job, report)
