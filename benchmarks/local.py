"""A search in this process, without Ray or MLflow, so that benchmarks can compare methods by CPU time alone."""

import math
import time
from typing import Any, NamedTuple
from unittest.mock import patch

from threadpoolctl import threadpool_limits

from narxsearch.cluster.jobs import Feed, run_candidate
from narxsearch.models.engine import compile_kernel
from narxsearch.search.baselines import baselines
from narxsearch.search.budget import Budget
from narxsearch.search.conclusion import Conclusion, conclude
from narxsearch.search.dataset import read_dataset
from narxsearch.search.ledger import Ledger
from narxsearch.search.schedule import Schedule
from narxsearch.search.space import search_space
from narxsearch.search.spec import Search, parse_seconds
from narxsearch.search.study import Study
from narxsearch.training.problem import Problem
from narxsearch.training.trial import Trial


class LocalResult(NamedTuple):
    """`conclusion.best`, `.minimal` and `.front[i]` each have `.model` and, with a test share, `.test.error`."""

    study: Study
    trials: list[Trial]
    baselines: list[Trial]
    conclusion: Conclusion


class InProcess:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def slots(self) -> int:
        return 1

    def drain(self, feed: Feed) -> None:
        while job := feed.next():
            feed.think_ahead()
            feed.done(job, run_candidate(job.candidate, self.problem))

    tune = drain


def local_search(search: Search, data: Any, *, seconds: float | None = None) -> LocalResult:
    """`seconds` of CPU time, or else the search's own budget or number of trials."""
    seconds = seconds or parse_seconds(search.budget, "budget")
    compile_kernel()
    with threadpool_limits(1), patch.object(time, "monotonic", time.process_time):
        study = Study.of(search, read_dataset(search, data))
        ledger = Ledger(study.problem, lambda _: None)
        ledger.begin_leg(seconds, search.trials)
        plain = baselines(study)
        Schedule(Budget(study, ledger), search_space(study), plain).run(InProcess(study.problem))
        deadline = time.monotonic() + (seconds or math.inf) - ledger.elapsed()
        return LocalResult(study, ledger.in_order(), plain, conclude(study, ledger.in_order(), plain, deadline))
