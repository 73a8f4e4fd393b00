"""What runs in a worker process."""

import gc
from functools import cache
from importlib import import_module

from threadpoolctl import threadpool_limits

from narxsearch.cluster.jobs import run_candidate
from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.problem import Problem
from narxsearch.models.engines.engine import compile_kernel


class Worker:
    """Holds the problem, which Ray's object store brings to each node once."""

    def __init__(self, problem: Problem, device: str) -> None:
        self.problem = problem
        compile_kernel()
        threadpool_limits(1)
        if device == "cuda":
            _load_torch()
        gc.freeze()  # What is loaded by now stays, so no collection need look at it.

    def run(self, candidate: Candidate) -> Outcome:
        if candidate.settings.engine == "torch":
            _load_torch()
        return run_candidate(candidate, self.problem)


@cache
def _load_torch() -> None:
    """Import torch before a trial's clock starts, since it takes seconds."""
    import_module("narxsearch.models.engines.torch_engine")
    threadpool_limits(1)
