"""Sharing the last of the budget among the final fits."""

import threading
import time
from collections import deque
from dataclasses import replace

from narxsearch.evaluation.candidate import DISTIL
from narxsearch.evaluation.problem import Problem
from narxsearch.models.ensemble import Ensemble
from narxsearch.selection.answers import answers
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.refit import refit
from narxsearch.threads import in_background

Fits = list[list[Ensemble | None]]  # by selection, by trial; None where a fit has failed
# About what one fit to the answers takes.
TAUGHT_SECONDS = 0.1


def refit_all(problem: Problem, selections: list[Selection], fits: Fits, deadline: float, threads: int) -> Fits:
    """Return every selection's fits trained on all rows, but for those that fail.

    Time is shared by cost, the best and minimal models first. A distilled model learns from the best one's answers.
    """
    taught = [rank for rank, each in enumerate(selections) if rank and each.trials[0].candidate.method == DISTIL]
    others = [rank for rank in range(len(selections)) if rank not in taught]
    done = _refit(problem, selections, fits, others, deadline - TAUGHT_SECONDS * len(taught), threads)
    if taught:
        best = selections[0].ensemble(done[0] if any(done[0]) else fits[0])
        problem = replace(problem, answers=tuple(filter(None, [answers(problem, problem.learnt_spans, best, 0)])))
    return _refit(problem, selections, done, taught, max(deadline, time.monotonic() + TAUGHT_SECONDS), threads)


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
