"""A search's workers on Ray: under Tune for the sweep, then in a pool for evolution's batches."""

import ray

from narxsearch.cluster.dispatch import Dispatch
from narxsearch.cluster.jobs import JobQueue
from narxsearch.cluster.placement import Placement
from narxsearch.cluster.pool import Pool
from narxsearch.cluster.tuning import TuneWorkers
from narxsearch.evaluation.problem import Problem


class RayExecutor:
    def __init__(self, problem: Problem, placement: Placement, sweep_first: bool) -> None:
        """The workers start now, while the caller prepares their first jobs."""
        self._placement, self._problem = placement, ray.put(problem)
        self._workers = TuneWorkers(self._problem) if sweep_first else Pool(self._problem)
        placement.scale_up(self._workers)

    def slots(self) -> int:
        return self._placement.slots()

    def tune(self, queue: JobQueue) -> None:
        if isinstance(self._workers, Pool):
            self._workers.close()
            self._workers = TuneWorkers(self._problem)
        Dispatch(queue, self._workers, self._placement).run()

    def drain(self, queue: JobQueue) -> None:
        if isinstance(self._workers, TuneWorkers):
            self._workers = Pool(self._problem, adopted=self._workers.handles())
        Dispatch(queue, self._workers, self._placement).run()

    def close(self) -> None:
        self._workers.close()
