"""The jobs that workers draw: the sweep's, or one of evolution's batches."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from narxsearch.cluster.jobs import Job
from narxsearch.evaluation.candidate import COMPLETE, Candidate, Outcome
from narxsearch.evaluation.trial import Trial
from narxsearch.run.budget import Budget
from narxsearch.run.gpu_candidates import widened
from narxsearch.search.halving import MOST_ROWS, merged, scheduler_for, score_to_beat, step
from narxsearch.search.own_fits import series_batch, series_batches
from narxsearch.search.sweep import Sweep

log = logging.getLogger("narxsearch")
# The fits of each series' own models get at most this share of the budget, and one batch this many seconds.
SERIES_SHARE, SERIES_TIMEOUT = 0.6, 300.0


class _Queue:
    def __init__(self, budget: Budget) -> None:
        self.budget, self.state = budget, budget.state

    def prefetch(self) -> None:
        pass

    def has_enough(self) -> bool:
        return False

    def time_left(self) -> float:
        return self.budget.time_left()

    def interrupted(self) -> bool:
        return self.state.interrupted


class BatchQueue(_Queue):
    """Evolution's jobs, a generation at a time. Trials are numbered beforehand, so that a replay finds them."""

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        self._waiting: deque[tuple[int, Candidate]] = deque()
        self._awaited: set[int] | None = None

    def extend(self, batch: dict[int, Candidate], awaited: Iterable[int] | None) -> None:
        """Add jobs by trial number. Draining stops once the `awaited` trials have ended; with None, once all have."""
        self._waiting.extend(batch.items())
        self._awaited = None if awaited is None else set(awaited)

    def has_enough(self) -> bool:
        return self._awaited is not None and self._awaited <= self.state.trials.keys()

    def next(self, large: bool = False) -> Job | None:
        return self.budget.job(*self._waiting.popleft()) if self._waiting and self.time_left() > 0 else None

    def done(self, job: Job, outcome: Outcome) -> None:
        self.state.add(Trial(job.ticket, job.candidate, outcome))


class SeriesQueue(_Queue):
    """The fits of each series' own models, a batch of series a job. Those in the journal are not run again."""

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        self._waiting = deque(
            job for job in enumerate(series_batches(budget.context)) if job[0] not in self.state.series_fits
        )

    def __len__(self) -> int:
        return len(self._waiting)

    def next(self, large: bool = False) -> Job | None:
        late = self.state.series_fits and self.state.elapsed() > SERIES_SHARE * self.state.seconds
        if late or not self._waiting:
            return None
        batch, series = self._waiting.popleft()
        return Job(batch, series_batch(self.budget.context, series), SERIES_TIMEOUT)

    def done(self, job: Job, outcome: Outcome) -> None:
        if outcome.status == "ok":
            self.state.add_series_fits(job.ticket, outcome.series_fits, outcome.host)
        else:
            log.warning(f"The fits of a batch of series failed: {outcome.reason}")


class SweepQueue(_Queue):
    """The steps of the sweep's trials. Trials are numbered as they first report, so none cut short leaves a gap."""

    def __init__(
        self, budget: Budget, sweep: Sweep | None, earlier: Sequence[Candidate], share: float, slots: Callable[[], int]
    ) -> None:
        """The `earlier` candidates come first. `sweep` proposes more, up to this `share` of the allowance."""
        super().__init__(budget)
        state, context = self.state, budget.context
        self._sweep, self._earlier, self._share, self._slots = sweep, deque(earlier), share or 1.0, slots
        self._last = state.allowance["first"] + self._share * (state.most_trials - state.allowance["first"])
        self._numbers: Iterator[int] = (number for number in count() if number not in state.trials)
        self._running: dict[int, int | None] = {}  # by ticket: the trial's number, once it has one
        self._ready: Candidate | None = None
        self._rng = np.random.default_rng([context.spec.seed, len(state.trials), 1])
        self._scheduler = scheduler_for(context, state.in_order(), state.timed)
        grows = "window" not in context.pins
        self._limits = context.longest_window * grows, MOST_ROWS * ("rows" not in context.pins)

    def prefetch(self) -> None:
        if self._sweep and not self._ready:
            self._ready = self._sweep.ask()

    def next(self, large: bool = False) -> Job | None:
        state, budget = self.state, self.budget
        if budget.time_left(self._share) <= 0:
            return None
        starting = sum(number is None for number in self._running.values())
        may_start = bool(self._sweep or self._earlier) and len(state.trials) + starting < self._last
        progress = min(budget.progress() / self._share, 1.0) if may_start else float(bool(self._sweep))
        waits = self._earlier and may_start and self._scheduler.may_wait
        if trial := None if waits else self._scheduler.promotion(progress, may_start, self._slots()):
            candidate = step(trial.candidate, trial.candidate.rung + 1, trial.outcome, *self._limits)
        elif may_start:
            candidate = self._earlier.popleft() if self._earlier else self._new(large)
        else:
            return None
        self._running[candidate.seed] = trial.number if trial else None
        job = budget.job(candidate.seed, candidate)._replace(reports=self._scheduler.in_steps(candidate))
        return job._replace(score_to_beat=score_to_beat(trial.outcome)) if trial else job

    def _new(self, large: bool) -> Candidate:
        assert self._sweep
        context = self.budget.context
        candidate = widened(context, list(self.state.trials.values()), self._rng) if large else None
        if candidate is None:
            candidate, self._ready = self._ready or self._sweep.ask(), None
        return self._scheduler.first_step(candidate)

    def done(self, job: Job, outcome: Outcome) -> None:
        number, state = self._running.pop(job.ticket), self.state
        before = None if number is None else state.trials[number]
        if before and self.budget.time_left() <= 0 and not outcome.score < job.score_to_beat:
            return  # The budget's end has cut the step short, which says nothing of the trial.
        number = next(self._numbers) if number is None else number
        trial = state.add(merged(before, number, job.candidate, outcome, state.timed))
        if self._sweep and trial.candidate.proposer in ("portfolio", "sampler") and job.candidate.rung <= COMPLETE:
            self._sweep.tell(trial, first=before is None)
        self._scheduler.tell(trial, job.candidate.rung, outcome.seconds)
