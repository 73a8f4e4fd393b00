"""Bringing up Ray, the kernel and the baselines at once, and handing the workers to the schedule."""

import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

from narxsearch.cluster.runtime import configure_environment, ray_session
from narxsearch.cluster.warming import import_quickly, preloading
from narxsearch.environment import environment
from narxsearch.models.engine import compile_kernel
from narxsearch.search.baselines import baselines
from narxsearch.search.budget import Budget
from narxsearch.search.dimensions import Space
from narxsearch.search.interrupts import Interrupts, in_background
from narxsearch.search.ledger import Ledger
from narxsearch.search.schedule import Schedule, methods
from narxsearch.search.study import Study
from narxsearch.tracking.tracker import Tracker
from narxsearch.training.trial import Trial

# Loading the kernel takes a fraction of this. Longer means that it was compiled, which no budget pays for.
COMPILED_SECONDS = 3.0


def run_trials(
    study: Study, space: Space, ledger: Ledger, tracker: Tracker, interrupts: Interrupts
) -> Callable[[], list[Trial]]:
    """Ray's start and its workers' are mostly waiting, so the baselines, which this returns, are fitted meanwhile."""
    spec, sweep_first = study.spec, "sweep" in methods(study.spec) and not ledger.phase
    configure_environment()
    import ray  # noqa: F401  (before the thread below, which imports parts of it)

    loaded = in_background(partial(_load, ledger))
    plain = in_background(lambda: loaded() or baselines(study))
    with environment(preloading(sweep_first)), ray_session(spec.address, spec.workers) as session:
        # Workers start after the kernel is compiled, or each would compile it too.
        interrupts.unless_interrupted(loaded)
        if ledger.interrupted:
            return plain
        from narxsearch.cluster.placement import Placement
        from narxsearch.cluster.workers import RayWorkers

        placement = Placement(spec.device, spec.workers, study.problem.rows, may_grow=not session.embedded)
        ledger.confirm_leg()
        with closing(RayWorkers(study.problem, placement, sweep_first)) as workers:
            if fitted := interrupts.unless_interrupted(plain):
                budget = Budget(study, ledger, tracker.backlog_seconds, shared=not session.embedded)
                Schedule(budget, space, fitted).run(workers)
    return plain


def _load(ledger: Ledger) -> None:
    import_quickly("narxsearch.cluster.workers")
    begun, used = time.monotonic(), time.thread_time()
    compile_kernel()
    if time.thread_time() - used > COMPILED_SECONDS:
        ledger.charge(begun - time.monotonic())
