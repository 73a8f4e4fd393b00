"""Starting the kernel, Ray and the baselines, and handing the workers to the schedule."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import ExitStack, closing
from functools import partial

from narxsearch.cluster import dispatch
from narxsearch.cluster.address import absent_workers, cannot_grow
from narxsearch.cluster.driver_worker import DriverWorker
from narxsearch.cluster.embedded import usable_cores
from narxsearch.cluster.executor import WORKER_MODULE, RayExecutor
from narxsearch.cluster.placement import Placement
from narxsearch.cluster.runtime import Session
from narxsearch.errors import InputError, SearchFailed
from narxsearch.evaluation.trial import Trial
from narxsearch.models.engines.engine import compile_kernel
from narxsearch.run.budget import TRIAL_SHARE, Budget
from narxsearch.run.interrupts import Interrupts
from narxsearch.run.schedule import Schedule, methods
from narxsearch.run.state import SearchState
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.tasks.task import Space
from narxsearch.threads import started
from narxsearch.tracking.tracker import Tracker

log = logging.getLogger("narxsearch")
# Loading the kernel takes a fraction of this much CPU time. More means that it was compiled, which no budget pays for.
COMPILED_SECONDS = 3.0
# How long the first trial has the driver to itself, before Ray's imports and the baselines share it.
HEAD_START_SECONDS = 1.0
BASELINE_GRACE_SECONDS = 2.0


def run_trials(
    context: SearchContext, space: Space, state: SearchState, tracker: Tracker, interrupts: Interrupts
) -> Callable[[], list[Trial]]:
    """Run the search's trials, and return a function that waits for the baselines, which are fitted meanwhile."""
    spec, sweep_first = context.spec, "sweep" in methods(context.spec) and not state.phase
    with ExitStack() as stack:
        stack.callback(setattr, state, "activity", "")
        optuna_log = logging.getLogger("optuna")
        stack.callback(optuna_log.setLevel, optuna_log.level)
        optuna_log.setLevel(logging.ERROR)
        session = stack.enter_context(closing(Session(spec.address, spec.workers, WORKER_MODULE)))
        # A cluster's head may have been kept free of trials on purpose.
        scheduler = None if isinstance(spec.scheduler, str) else spec.scheduler
        in_driver = session.embedded and spec.device != "gpu" and spec.engine != "torch" and not scheduler
        driver = DriverWorker(context.problem) if in_driver else None
        if not driver:
            session.connect()
        elif usable_cores() > 1:
            session.start_head()
        # Workers start after the kernel is compiled, or each would compile it too.
        interrupts.unless_interrupted(partial(_load_kernel, state))
        if not driver:
            state.activity = "starting Ray" if session.embedded else "joining the Ray cluster"
            interrupts.unless_interrupted(session.wait)
        if state.interrupted:
            return started_baselines(context, state)

        head_start = partial(driver.has_finished_one.wait, HEAD_START_SECONDS) if driver and sweep_first else bool
        # On a single core Ray has none to add, and would take a tenth of a minute from it. It starts if a trial hangs.
        if usable_cores() > 1 or (spec.workers or 1) > 1 or spec.trial_timeout:
            session.connect(after=head_start)
        plain = started_baselines(context, state, head_start)
        placement = Placement(spec.device, spec.workers, context.problem.rows, not session.embedded, session.resources)
        executor = stack.enter_context(closing(RayExecutor(context.problem, placement, session, driver, scheduler)))
        if not placement.has_room():
            _wait_for_node(session, placement, executor, state)
        state.activity = ""
        if not state.interrupted:
            state.confirm_allowance()
            budget = Budget(context, state, tracker.backlog_seconds, shared=not session.embedded)
            Schedule(budget, space, plain).run(executor)
        if not session.embedded:
            state.absent_workers = absent_workers(session.nodes())
    return plain


def started_baselines(
    context: SearchContext, state: SearchState, after: Callable[[], object] = bool
) -> Callable[[], list[Trial]]:
    """Fit the baselines on a thread, once `after` has returned. Return a function that waits for them.

    Once the budget is spent or the search is interrupted, it waits only briefly, and returns those that are done.
    """
    done: list[Trial] = []
    ended = threading.Event()

    def fit() -> None:
        after()
        for trial in baselines(context, max(TRIAL_SHARE * state.seconds, 1.0)):
            done.append(trial)
            if ended.is_set():
                return

    def waited() -> list[Trial]:
        last = time.monotonic() + BASELINE_GRACE_SECONDS
        while not wait([fitting], 0.05).done:
            if done and time.monotonic() > last and (state.interrupted or state.elapsed() > state.seconds):
                ended.set()
                return list(done)
        fitting.result()
        return done

    fitting = started(fit)
    return waited


def _load_kernel(state: SearchState) -> None:
    """Load or compile the kernel, on a thread, since Numba does not survive an interrupt."""

    def load() -> float:
        compile_kernel()
        return time.thread_time()

    begun, used, loading = time.monotonic(), time.process_time(), started(load)
    state.activity = "loading the kernel"
    while not wait([loading], 0.25).done:
        if time.process_time() - used > COMPILED_SECONDS:
            state.activity = "compiling the kernel (the first run only; about half a minute)"
    if loading.result() > COMPILED_SECONDS:
        state.charge(begun - time.monotonic())


def _wait_for_node(session: Session, placement: Placement, executor: RayExecutor, state: SearchState) -> None:
    """Ask for workers until the cluster has a node that can run them. The budget does not pay for this wait."""
    what = "GPU" if placement.usual_device == "cuda" else "CPU"
    if what == "GPU" and (session.embedded or cannot_grow(session.head_address())):
        raise InputError("--device gpu needs a GPU, and this Ray has none. Use --device auto or cpu.")
    state.activity = f"waiting for a {what} node"
    most = f"{dispatch.STARVED_SECONDS / 60:.0f} minutes"
    log.warning(f"The cluster has no {what} node. Asking for one, and waiting up to {most} outside the budget.")
    begun = time.monotonic()
    while not (placement.has_room() or state.interrupted):
        if (now := time.monotonic()) > begun + dispatch.STARVED_SECONDS:
            raise SearchFailed(f"No {what} node joined the cluster in {most}. See `ray status`.")
        executor.ask_for_workers()
        state.charge(now - time.monotonic())
