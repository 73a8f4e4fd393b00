"""The final fits of all the chosen models: their shares of the last of the budget, and what stands if one fails."""

import logging
import threading
import time
from collections import deque
from dataclasses import replace

from narxsearch.evaluation.candidate import DISTIL
from narxsearch.evaluation.problem import Problem
from narxsearch.models.ensemble import Ensemble
from narxsearch.selection.answers import answers
from narxsearch.selection.bagging import bagged
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.selection.refit import refit, rescaled
from narxsearch.threads import in_background

log = logging.getLogger("narxsearch")
Fits = list[list[Ensemble | None]]  # by selection, by trial; None where a fit has failed
# About what one fit to the answers takes.
TAUGHT_SECONDS = 0.1


def refitted(
    problem: Problem,
    selections: list[Selection],
    fits: Fits,
    deadline: float,
    threads: int,
    held: HeldInputs,
    warn: bool,
) -> Fits:
    """Return every selection's fits trained on all rows.

    Time is shared by cost, the best and minimal models first. A distilled model learns from the best one's answers.
    A trial whose fit fails leaves the ensemble, and a model that has no other keeps its earlier weights.
    """
    taught = [rank for rank, each in enumerate(selections) if rank and each.trials[0].candidate.method == DISTIL]
    others = [rank for rank in range(len(selections)) if rank not in taught]
    done, stale = _refit(problem, selections, fits, others, deadline - TAUGHT_SECONDS * len(taught), threads), []
    done[0] = _without_runaways(problem, selections[0], done[0], fits[0], held)
    if taught:
        best = bagged(selections[0], done[0] if any(done[0]) else fits[0], held.problem)
        asked = replace(problem, answers=tuple(filter(None, [answers(problem, problem.learnt_spans, best, 0)])))
        done = _refit(asked, selections, done, taught, max(deadline, time.monotonic() + TAUGHT_SECONDS), threads)
    done[1] = _without_runaways(problem, selections[1], done[1], fits[1], held)
    for place, (each, earlier) in enumerate(zip(selections, fits, strict=True)):
        if not each.ensemble_weights[:, [bool(fit) for fit in done[place]]].any(axis=1).all():
            trials = zip(each.trials, done[place], earlier, strict=True)
            done[place] = [new or (old and rescaled(problem, trial, old)) for trial, new, old in trials]
            name = each.trials[0].candidate.family if each.trials[0].number < 0 else f"trial {each.trials[0].number}"
            stale.append(("best", "minimal", f"{name} (of the front or the baselines)")[min(place, 2)])
    if stale and warn:
        log.warning(
            f"A fit on all rows ended unstable or worse, so these have not learnt the latest rows: {', '.join(stale)}."
        )
    return done


def _without_runaways(
    problem: Problem, selection: Selection, new: list[Ensemble | None], old: list[Ensemble | None], held: HeldInputs
) -> list[Ensemble | None]:
    """The `new` fits. One fails if it has come to diverge under held inputs, or to make its model run away."""
    pairs = zip(new, old, strict=True)
    new = [None if fit and held.diverges(fit) and not (start and held.diverges(start)) else fit for fit, start in pairs]
    if any(new) and not held.allows(selection.ensemble(new)):
        earlier = [fit and rescaled(problem, trial, fit) for trial, fit in zip(selection.trials, old, strict=True)]
        if held.allows(selection.ensemble(earlier)):
            return [fit if fit and held.allows(fit) else None for fit in new]
    return new


def _refit(
    problem: Problem, selections: list[Selection], fits: Fits, ranks: list[int], deadline: float, threads: int
) -> Fits:
    """The fits, with those of the selections at these `ranks` trained further."""
    costs = [
        [(trial.outcome.seconds + 1e-3) * (4 if rank < 2 else 1) for trial in selection.trials]
        for rank, selection in enumerate(selections)
    ]
    done = [list(starts) for starts in fits]
    waiting = deque((rank, place) for rank in ranks for place in range(len(costs[rank])))
    lock = threading.Lock()

    def work() -> None:
        while True:
            with lock:
                if not waiting:
                    return
                left = sum(costs[rank][place] for rank, place in waiting)
                rank, place = waiting.popleft()
            trial, now = selections[rank].trials[place], time.monotonic()
            end = now + (deadline - now) * min(1.0, threads * costs[rank][place] / left)
            done[rank][place] = refit(problem, trial, fits[rank][place], end, brief=len(selections[rank].trials) > 1)

    helpers = [in_background(work) for _ in range(threads - 1)]  # The kernel and BLAS free the interpreter's lock.
    try:
        work()
    finally:
        with lock:
            waiting.clear()
    for wait in helpers:
        wait()
    return done
