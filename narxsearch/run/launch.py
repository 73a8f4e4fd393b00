"""Bringing up Ray, the kernel and the baselines at once, and handing the workers to the schedule."""

import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

from narxsearch.cluster.runtime import configure_environment, ray_session
from narxsearch.cluster.warming import import_quickly, preloading
from narxsearch.environment import environment
from narxsearch.evaluation.trial import Trial
from narxsearch.models.engines.engine import compile_kernel
from narxsearch.run.budget import Budget
from narxsearch.run.interrupts import Interrupts
from narxsearch.run.schedule import Schedule, methods
from narxsearch.run.state import SearchState
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dimensions import Space
from narxsearch.threads import in_background
from narxsearch.tracking.tracker import Tracker

# Loading the kernel takes a fraction of this. Longer means that it was compiled, which no budget pays for.
COMPILED_SECONDS = 3.0


def run_trials(
    context: SearchContext, space: Space, state: SearchState, tracker: Tracker, interrupts: Interrupts
) -> Callable[[], list[Trial]]:
    """Ray's start and its workers' are mostly waiting, so the baselines, which this returns, are fitted meanwhile."""
    spec, sweep_first = context.spec, "sweep" in methods(context.spec) and not state.phase
    configure_environment()
    import ray  # noqa: F401  (before the thread below, which imports parts of it)

    loaded = in_background(partial(_load, state))
    plain = in_background(lambda: loaded() or baselines(context))
    with environment(preloading(sweep_first)), ray_session(spec.address, spec.workers) as session:
        # Workers start after the kernel is compiled, or each would compile it too.
        interrupts.unless_interrupted(loaded)
        if state.interrupted:
            return plain
        from narxsearch.cluster.executor import RayExecutor
        from narxsearch.cluster.placement import Placement

        placement = Placement(spec.device, spec.workers, context.problem.rows, may_grow=not session.embedded)
        state.confirm_leg()
        with closing(RayExecutor(context.problem, placement, sweep_first)) as executor:
            if fitted := interrupts.unless_interrupted(plain):
                budget = Budget(context, state, tracker.backlog_seconds, shared=not session.embedded)
                Schedule(budget, space, fitted).run(executor)
    return plain


def _load(state: SearchState) -> None:
    import_quickly("narxsearch.cluster.executor")
    begun, used = time.monotonic(), time.thread_time()
    compile_kernel()
    if time.thread_time() - used > COMPILED_SECONDS:
        state.charge(begun - time.monotonic())
