"""What runs in a worker process."""

from threadpoolctl import threadpool_limits

from narxsearch.cluster.jobs import Report, run_candidate
from narxsearch.models.engine import compile_kernel
from narxsearch.training.problem import Problem
from narxsearch.training.validation import Candidate


def warm_up() -> None:
    threadpool_limits(1)
    compile_kernel()


class Worker:
    """Holds the problem, which Ray's object store brings to each node once."""

    def __init__(self, problem: Problem) -> None:
        warm_up()
        self.problem = problem

    def ready(self) -> None:
        pass

    def run(self, candidate: Candidate) -> Report:
        return run_candidate(candidate, self.problem)
