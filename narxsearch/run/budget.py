"""How much time is left: for new trials, for one trial, and for the final fits."""

import math
from collections.abc import Callable
from dataclasses import replace

from narxsearch.cluster.embedded import usable_cores
from narxsearch.cluster.jobs import Job
from narxsearch.evaluation.candidate import Candidate
from narxsearch.run.state import SearchState
from narxsearch.search.context import SearchContext
from narxsearch.search.spec import SearchSpec, parse_seconds
from narxsearch.selection.policy import LEADERS, SWEPT
from narxsearch.training.trainers import TRAINERS

# Of the budget: the most for one trial, and the most to keep back for the final fits.
TRIAL_SHARE, FINAL_SHARE = 1 / 12, 0.14
# What the intervals, the files and the report take; and of many series, what scoring a million rows adds.
CLOSING_SECONDS, SERIES_SECONDS = 1.5, 4.5
# What each further target adds to scoring the models, their intervals and the report.
TARGET_SECONDS = 0.15
# How far past the budget a search goes on for want of a model: if trials fail, and if no worker has started yet.
OVERTIME_SECONDS, SLOW_START_SECONDS = 5.0, 60.0
# With no budget, a trial counts as hung after this long.
HUNG_SECONDS = 3600.0
# A job that begins gets this long at least.
LEAST_SECONDS = 0.2
MOST_THREADS = 8


def final_threads(spec: SearchSpec) -> int:
    """Return the number of threads for the final fits, which have the driver's cores to themselves."""
    return min(spec.workers or MOST_THREADS, usable_cores(), MOST_THREADS)


def closing_seconds(context: SearchContext) -> float:
    """Return the seconds that a search needs after its final fits."""
    series = SERIES_SECONDS * context.recordings.rows / 1e6 * bool(context.dataset.index)
    return CLOSING_SECONDS + series + TARGET_SECONDS * (len(context.problem.targets) - 1)


class Budget:
    def __init__(
        self,
        context: SearchContext,
        state: SearchState,
        backlog: Callable[[], float] = lambda: 0.0,
        shared: bool = False,
    ) -> None:
        """`backlog` gives the seconds that MLflow lags by. On a cluster that is `shared`, a worker may never come."""
        self.context, self.state, self._backlog = context, state, backlog
        self._patience = OVERTIME_SECONDS if shared else SLOW_START_SECONDS
        self._timeout = parse_seconds(context.spec.trial_timeout, "--trial-timeout")
        self._estimate: tuple[object, float] = None, 0.0
        self._threads = final_threads(context.spec)

    def has_work(self) -> bool:
        return len(self.state.trials) < self.state.most_trials and self.time_left() > 0

    def progress(self) -> float:
        """Return the share of the allowance for trials that is spent."""
        state, first = self.state, self.state.allowance["first"]
        by_trials = (len(state.trials) - first) / (state.most_trials - first)
        return state.elapsed() / self._for_trials() if state.timed else by_trials

    def time_left(self, share: float = 1.0) -> float:
        """Return the seconds until no new trial may begin. Until one has succeeded, a little is left."""
        state = self.state
        if state.interrupted:
            return -math.inf
        if state.seconds == math.inf:
            return math.inf
        left = share * self._for_trials() - state.elapsed() - max(0.0, self._backlog() - 2)
        ended = len(state.trials) - state.allowance["first"]
        if not state.front:
            ended -= sum(trial.outcome.paused for trial in state.trials.values())
        overtime = OVERTIME_SECONDS if ended > 0 else self._patience
        if (ended and state.front) or ended >= 10 or state.elapsed() > state.seconds + overtime:
            return left
        return max(left, 0.5)

    def _for_trials(self) -> float:
        return (1 - self.state.reserved_share) * (self.state.seconds - self.final_seconds())

    def final_seconds(self) -> float:
        """Return the seconds to keep back for the final fits, from what the leaders and the front have taken."""
        state, problem = self.state, self.context.problem
        if self._estimate[0] != (key := (len(state.best_scores), len(state.trials) // 8, len(state.front))):
            complete = (trial for trial in state.trials.values() if trial.outcome.status == "ok")
            ranked = sorted(complete, key=lambda trial: trial.outcome.score)
            # The ensemble has places for the sweep's best, which are larger than what evolution leads with.
            swept = [trial for trial in ranked[LEADERS:] if trial.candidate.method == "sweep"]
            leaders = [*ranked[:LEADERS], *swept[:SWEPT]]
            # A final fit takes about as long as two folds do in one of its trial's steps.
            seconds = sum(
                trial.outcome.seconds / len(trial.outcome.promise or (0,)) for trial in (*leaders, *state.front)
            )
            seconds *= (2 if self.context.spec.test_share else 1) / self._threads / max(len(problem.folds) / 2, 1)
            # With a single fold, a final fit costs as much as a trial.
            most = FINAL_SHARE * (2.5 if len(problem.folds) == 1 else 1) * state.seconds
            # A fit in closed form cannot be cut short.
            most += sum(t.outcome.seconds for t in leaders if TRAINERS[t.candidate.settings.trainer].closed_form) / 2
            targets = min(TARGET_SECONDS * (len(problem.targets) - 1), FINAL_SHARE * state.seconds)
            self._estimate = key, min(1.2 + seconds + closing_seconds(self.context), most + targets)
        return self._estimate[1]

    def job(self, ticket: int, candidate: Candidate) -> Job:
        cap = max(TRIAL_SHARE * self.state.seconds, 1.0)
        timeout = self._timeout or (2 * cap + 5 if cap < math.inf else HUNG_SECONDS)
        return Job(ticket, replace(candidate, seconds=min(cap, max(self.time_left(), LEAST_SECONDS))), timeout)
