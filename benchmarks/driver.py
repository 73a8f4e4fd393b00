"""What a trial's step costs the driver as a search grows, and so how many cores one driver can keep busy.

    python -m benchmarks.driver

Optuna, Tune and the journal are real. Steps train nothing and answer at once. The driver watches as many actors as
it would on 256 cores, though all but one wait for a node.
"""

import argparse
import tempfile
import threading
import time
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.watching import print_table
from narxsearch.api.search import Search
from narxsearch.cli.search import EXAMPLE
from narxsearch.cluster.executor import RayExecutor
from narxsearch.cluster.jobs import Job, Workers
from narxsearch.cluster.placement import Placement
from narxsearch.cluster.runtime import Session, ray_session
from narxsearch.evaluation.candidate import COMPLETE, Candidate, Outcome
from narxsearch.evaluation.problem import Problem
from narxsearch.models.ensemble import Ensemble
from narxsearch.run.budget import Budget
from narxsearch.run.schedule import Schedule
from narxsearch.run.state import open_state
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.space import search_space

CORES, TRIAL_SECONDS = 256, 5.0
WINDOW = 200


@dataclass(frozen=True)
class Untrained(Candidate):
    def run(self, problem: Problem) -> Outcome:
        """As large as a real outcome, with an error that falls with size, as real ones do."""
        rng, folds, size = np.random.default_rng(self.seed), len(problem.folds), self.network.size
        fit = Ensemble.single(self.network.with_weights(rng.normal(size=size)), problem.transforms[self.transform])
        error = 0.3 + 1 / (2 + size) + 0.2 * rng.random()
        outcome = Outcome(
            "ok" if self.rung >= COMPLETE else "stopped", fits=(fit,) * folds, running_errors=(error,) * folds
        )
        return replace(outcome, weights=size, hidden=len(self.network.hidden), score=error)


class Crowded(Placement):
    def slots(self) -> int:
        return CORES

    def scale_up(self, workers: Workers) -> None:
        for _ in range(CORES - workers.count("cpu")):
            workers.add("cpu")


def python_seconds() -> float:
    return sum(
        time.clock_gettime(time.pthread_getcpuclockid(t.ident))
        for t in threading.enumerate()
        if type(t).__name__ != "_DummyThread"
    )


class Timed(Budget):
    """Notes the CPU time of the driver's Python threads, which take turns, and its memory, as each job is made."""

    notes: list[tuple[float, int]]

    def job(self, ticket: int, candidate: Candidate) -> Job:
        from benchmarks.driver import Untrained  # By a name that workers can import.

        self.notes.append((python_seconds(), 0 if len(self.notes) % 100 else psutil.Process().memory_info().rss))
        return super().job(ticket, Untrained(**vars(candidate)))


def measure(session: Session, method: str, trials: int, seconds: float) -> list[list[object]]:
    spec = Search(method=method)
    context = SearchContext.of(spec, read_dataset(spec, EXAMPLE))
    with tempfile.TemporaryDirectory() as folder, open_state(Path(folder, "journal"), context.problem) as state:
        state.begin_allowance(seconds, trials + 1)
        budget = Timed(context, state)
        schedule = Schedule(budget, search_space(context), list(baselines(context)))
        budget.notes = []
        placement = Crowded("cpu", None, 0, False, session.resources)
        with closing(RayExecutor(context.problem, placement, session)) as workers:
            schedule.run(workers)
    rows: list[list[object]] = []
    reached = min(trials, len(budget.notes) - 1) // 100 * 100
    for count in sorted({min(300, reached), reached} - {0}):
        start = max(0, count - WINDOW)
        cost = (budget.notes[count][0] - budget.notes[start][0]) / (count - start)
        memory = f"{budget.notes[count][1] / 1e6:.0f}"
        rows.append([method, f"{count:,}", f"{1000 * cost:.1f}", memory, round(TRIAL_SECONDS / cost)])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=45, help="stop each of the two then, however few the trials")
    args = parser.parse_args()
    with threadpool_limits(1), ray_session("local", 1) as session:
        rows = [row for method in ("sweep", "evolve") for row in measure(session, method, args.trials, args.seconds)]
    costs = ["driver's CPU, ms a step", "driver's MB", "cores kept busy at 5 s a step"]
    print_table(["phase", "at step", *costs], rows)


if __name__ == "__main__":
    main()
