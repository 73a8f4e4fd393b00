"""The jobs that workers draw: the sweep's, or one of evolution's batches."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import count

import numpy as np

from narxsearch.cluster.jobs import Job
from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.trial import Trial
from narxsearch.run.budget import Budget
from narxsearch.run.gpu_candidates import widened
from narxsearch.search.own_fits import series_batch, series_batches
from narxsearch.search.sweep import Sweep

log = logging.getLogger("narxsearch")
# The fits of each series' own models get at most this share of the budget, and one batch this many seconds.
SERIES_SHARE, SERIES_TIMEOUT = 0.6, 300.0


class _Queue:
    def __init__(self, budget: Budget) -> None:
        self.budget, self.state = budget, budget.state
        self._running = 0

    def _issue(self, ticket: int, candidate: Candidate) -> Job:
        self._running += 1
        return self.budget.job(ticket, candidate)

    def _record(self, number: int, job: Job, outcome: Outcome) -> Trial:
        self._running -= 1
        return self.state.add(Trial(number, job.candidate, outcome))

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
        return self._issue(*self._waiting.popleft()) if self._waiting and self.time_left() > 0 else None

    def prefetch(self) -> None:
        pass

    def done(self, job: Job, outcome: Outcome) -> None:
        self._record(job.ticket, job, outcome)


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

    def prefetch(self) -> None:
        pass

    def done(self, job: Job, outcome: Outcome) -> None:
        if outcome.status == "ok":
            self.state.add_series_fits(job.ticket, outcome.series_fits, outcome.host)
        else:
            log.warning(f"The fits of a batch of series failed: {outcome.reason}")


class SweepQueue(_Queue):
    """The sweep's jobs. Trials are numbered as they end, so that one cut short leaves no gap."""

    def __init__(self, budget: Budget, sweep: Sweep, share: float, last: float) -> None:
        super().__init__(budget)
        self._sweep, self._share, self._last = sweep, share, last
        self._tickets = count()
        self._numbers: Iterator[int] = (number for number in count() if number not in self.state.trials)
        self._ready: Candidate | None = None
        self._latest: deque[Trial] = deque(maxlen=50)
        self._rng = np.random.default_rng([budget.context.spec.seed, len(self.state.trials)])

    def prefetch(self) -> None:
        self._ready = self._ready or self._sweep.ask()

    def next(self, large: bool = False) -> Job | None:
        if len(self.state.trials) + self._running >= self._last or self.budget.time_left(self._share) <= 0:
            return None
        candidate = widened(self.budget.context, [*self.state.front, *self._latest], self._rng) if large else None
        if candidate is None:
            candidate, self._ready = self._ready or self._sweep.ask(), None
        return self._issue(next(self._tickets), candidate)

    def done(self, job: Job, outcome: Outcome) -> None:
        self._latest.append(self._record(next(self._numbers), job, outcome))
        self._sweep.tell(self._latest[-1])
