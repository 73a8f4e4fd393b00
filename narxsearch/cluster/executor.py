"""A search's workers on Ray: under Tune for the sweep, then in a pool for evolution's batches."""

import logging
import sys
from contextlib import ExitStack
from typing import Any

from narxsearch.cluster.dispatch import Dispatch
from narxsearch.cluster.driver_worker import DriverFirst, DriverWorker
from narxsearch.cluster.jobs import JobQueue, Workers
from narxsearch.cluster.placement import Placement
from narxsearch.cluster.runtime import Session, through_ray_client
from narxsearch.cluster.shortcuts import shortcuts_allowed
from narxsearch.evaluation.problem import Problem


def worker_module(sweep: bool) -> str:
    """Return the module that a phase's workers need, for them to import early."""
    return f"narxsearch.cluster.{('tune_controller' if shortcuts_allowed() else 'tuner') if sweep else 'pool'}"


class RayExecutor:
    def __init__(
        self, problem: Problem, placement: Placement, session: Session, sweep: bool, driver: DriverWorker | None = None
    ) -> None:
        """`sweep` says which phase is first. With a `driver` to run the first jobs, the session need not be ready."""
        self._problem, self._placement, self._session, self._sweep = problem, placement, session, sweep
        self._reference: Any = None
        self._remote: Any = None
        self._early = driver and DriverFirst(driver, self._ray_workers, placement.slots)
        self._batches: tuple[JobQueue, Dispatch] | None = None
        self._restore = ExitStack()

    def slots(self) -> int:
        return self._placement.slots()

    def ask_for_workers(self) -> None:
        """Keep the workers' demand before Ray for a moment, without giving them a job."""
        self._placement.scale_up(self._workers())
        self._workers().poll()

    def tune(self, queue: JobQueue) -> None:
        self._enter_phase(sweep=True)
        Dispatch(queue, self._workers(), self._placement).run()

    def drain(self, queue: JobQueue) -> None:
        if not self._batches or self._batches[0] is not queue:
            self._enter_phase(sweep=False)
            self._batches = queue, Dispatch(queue, self._workers(), self._placement)
        self._batches[1].run()

    def close(self) -> None:
        with self._restore:
            if self._remote:
                self._remote.close()

    def _workers(self) -> Workers:
        return self._early or self._ray_workers()

    def _enter_phase(self, sweep: bool) -> None:
        changed, self._sweep, self._batches = sweep != self._sweep, sweep, None
        if not (changed and self._remote) or through_ray_client():
            return
        from narxsearch.cluster.pool import Pool

        if hasattr(self._remote, "handles"):
            self._remote = Pool(self._reference, adopted=self._remote.handles())
        else:
            self._remote.close()
            self._remote = None

    def _ray_workers(self) -> Any:
        """Return the present phase's workers, or None while Ray starts."""
        if not self._remote and self._session.is_ready():
            if self._reference is None:
                self._reference = sys.modules["ray"].put(self._problem)
            self._remote = self._new_workers()
        return self._remote

    def _new_workers(self) -> Workers:
        # Through a ray:// address Tune would run its loop on the cluster, out of the queue's reach.
        if not self._sweep or through_ray_client():
            from narxsearch.cluster.pool import Pool

            return Pool(self._reference)
        from narxsearch.cluster.tuner import TunerWorkers

        for logger in map(logging.getLogger, ("ray.tune", "ray.air", "ray.train")):
            self._restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        if not shortcuts_allowed():
            return TunerWorkers(self._reference)
        from narxsearch.cluster.tune_controller import ControllerWorkers

        return ControllerWorkers(self._reference)
