"""A search in this process, without Ray or MLflow, so that benchmarks can compare methods by CPU time alone."""

import math
import time
from typing import Any, NamedTuple
from unittest.mock import patch

from threadpoolctl import threadpool_limits

from narxsearch.api.model import Model
from narxsearch.api.search import Search
from narxsearch.cluster.jobs import JobQueue, run_candidate
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.engines.engine import compile_kernel
from narxsearch.run.budget import Budget
from narxsearch.run.schedule import Schedule
from narxsearch.run.state import SearchState
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.space import search_space
from narxsearch.search.spec import parse_seconds
from narxsearch.selection.final_models import FinalModels, fit_final_models


class LocalResult(NamedTuple):
    """`conclusion.best`, `.minimal` and `.front[i]` each have `.model` and, with a test share, `.test.error`."""

    context: SearchContext
    trials: list[Trial]
    baselines: list[Trial]
    final_models: FinalModels


class InProcess:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def slots(self) -> int:
        return 1

    def run(self, queue: JobQueue) -> None:
        while job := queue.next():
            queue.prefetch()
            queue.done(job, run_candidate(job.candidate, self.problem))


def _searched(context: SearchContext, seconds: float | None, trials: int | None, plain: Any) -> SearchState:
    state = SearchState(context.problem, lambda _: None)
    state.begin_allowance(seconds, trials)
    Schedule(Budget(context, state), search_space(context), plain).run(InProcess(context.problem))
    return state


def local_search(search: Search, data: Any, *, seconds: float | None = None) -> LocalResult:
    """`seconds` of CPU time, or else the search's own budget or number of trials."""
    seconds = seconds or parse_seconds(search.budget, "budget")
    compile_kernel()
    with threadpool_limits(1), patch.object(time, "monotonic", time.process_time):
        context = SearchContext.of(search, read_dataset(search, data))
        plain = list(baselines(context))
        state = _searched(context, seconds, search.trials, plain)
        deadline = time.monotonic() + (seconds or math.inf) - state.elapsed()
        final = fit_final_models(context, state.in_order(), plain, state.series_fits, deadline)
    for each in (final.best, final.minimal, *final.front, *final.baselines.values()):
        object.__setattr__(each, "model", Model(**vars(each.model)))
    return LocalResult(context, state.in_order(), plain, final)
