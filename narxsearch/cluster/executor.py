"""A search's workers: the driver's own thread at first, and then Ray Tune's."""

import logging
import sys
from contextlib import ExitStack
from typing import Any

from narxsearch.cluster.dispatch import Dispatch
from narxsearch.cluster.driver_worker import DriverFirst, DriverWorker
from narxsearch.cluster.jobs import JobQueue, Workers
from narxsearch.cluster.placement import Placement
from narxsearch.cluster.runtime import Session, through_ray_client
from narxsearch.evaluation.problem import Problem

# What the driver needs for Ray's workers, and imports while it waits for them.
WORKER_MODULE = "narxsearch.cluster.tuner"


class RayExecutor:
    def __init__(
        self,
        problem: Problem,
        placement: Placement,
        session: Session,
        driver: DriverWorker | None = None,
        scheduler: Any = None,
    ) -> None:
        """With a `driver` to run the first jobs, the session need not be ready. `scheduler` is one of Tune's."""
        self._problem, self._placement, self._session, self._scheduler = problem, placement, session, scheduler
        self._remote: Any = None
        self._driver, self._early = driver, driver and DriverFirst(driver, self._ray_workers, placement.slots)
        self._dispatch: tuple[JobQueue, Dispatch] | None = None
        self._restore = ExitStack()

    def slots(self) -> int:
        return self._placement.slots()

    def ask_for_workers(self) -> None:
        """Keep the workers' demand before Ray for a moment, without giving them a job."""
        self._placement.scale_up(self._workers())
        self._workers().poll()

    def run(self, queue: JobQueue) -> None:
        if not self._dispatch or self._dispatch[0] is not queue:
            self._dispatch = queue, Dispatch(queue, self._workers(), self._placement)
        self._dispatch[1].run()

    def close(self) -> None:
        with self._restore:
            if self._remote:
                self._remote.close()

    def _workers(self) -> Workers:
        return self._early or self._ray_workers()

    def _ray_workers(self) -> Any:
        """Return Ray's workers, or None while Ray starts or is not needed."""
        if self._driver and self._driver.retired:
            self._session.connect()
        if not self._remote and self._session.is_ready():
            self._remote = self._new_workers(sys.modules["ray"].put(self._problem))
        return self._remote

    def _new_workers(self, problem: Any) -> Workers:
        from narxsearch.cluster.client import ClientWorkers
        from narxsearch.cluster.tuner import TunerWorkers

        for logger in map(logging.getLogger, ("ray.tune", "ray.air", "ray.train")):
            self._restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        return (ClientWorkers if through_ray_client() else TunerWorkers)(problem, self._scheduler)
