"""A search's workers on Ray: under Tune for the sweep, then in a pool for evolution's batches."""

import ray

from narxsearch.cluster.dispatch import Dispatch
from narxsearch.cluster.jobs import Feed
from narxsearch.cluster.placement import Placement
from narxsearch.cluster.pool import Pool
from narxsearch.cluster.tuning import TuneCrew
from narxsearch.training.problem import Problem


class RayWorkers:
    def __init__(self, problem: Problem, placement: Placement, sweep_first: bool) -> None:
        """The workers start now, while the caller prepares their first jobs."""
        self._placement, self._problem = placement, ray.put(problem)
        self._crew = TuneCrew(self._problem) if sweep_first else Pool(self._problem)
        placement.staff(self._crew)

    def slots(self) -> int:
        return self._placement.slots()

    def tune(self, feed: Feed) -> None:
        if isinstance(self._crew, Pool):
            self._crew.close()
            self._crew = TuneCrew(self._problem)
        Dispatch(feed, self._crew, self._placement).run()

    def drain(self, feed: Feed) -> None:
        if isinstance(self._crew, TuneCrew):
            self._crew = Pool(self._problem, adopted=self._crew.handles())
        Dispatch(feed, self._crew, self._placement).run()

    def close(self) -> None:
        self._crew.close()
