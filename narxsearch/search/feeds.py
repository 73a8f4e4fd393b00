"""The jobs that workers draw: the sweep's, or one of evolution's batches."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from narxsearch.cluster.jobs import Job, Report
from narxsearch.search.budget import Budget
from narxsearch.search.large import widened
from narxsearch.search.sweep import Sweep
from narxsearch.training.trial import Proposal, Trial


class _Feed:
    def __init__(self, budget: Budget) -> None:
        self.budget, self.ledger = budget, budget.ledger
        self._proposals: dict[int, Proposal] = {}

    def _issue(self, ticket: int, proposal: Proposal) -> Job:
        self._proposals[ticket] = proposal
        return self.budget.job(ticket, proposal.candidate)

    def _record(self, number: int, job: Job, report: Report) -> Trial:
        proposal = replace(self._proposals.pop(job.ticket), candidate=job.candidate)
        return self.ledger.add(Trial(number, proposal, *report))

    def time_left(self) -> float:
        return self.budget.time_left()

    def interrupted(self) -> bool:
        return self.ledger.interrupted


class BatchFeed(_Feed):
    """Its trials are numbered beforehand, so that a replay finds them."""

    def __init__(self, budget: Budget, batch: dict[int, Proposal]) -> None:
        super().__init__(budget)
        self._waiting = iter(batch.items())

    def next(self, large: bool = False) -> Job | None:
        entry = next(self._waiting, None) if self.time_left() > 0 else None
        return entry and self._issue(*entry)

    def think_ahead(self) -> None:
        pass

    def done(self, job: Job, report: Report) -> None:
        self._record(job.ticket, job, report)


class SweepFeed(_Feed):
    """Its trials are numbered as they end, so that one cut short leaves no gap."""

    def __init__(self, budget: Budget, sweep: Sweep, share: float, last: float) -> None:
        super().__init__(budget)
        self._sweep, self._share, self._last = sweep, share, last
        self._tickets = count()
        self._numbers: Iterator[int] = (number for number in count() if number not in self.ledger.trials)
        self._ready: Proposal | None = None
        self._latest: deque[Trial] = deque(maxlen=50)
        self._rng = np.random.default_rng([budget.study.spec.seed, len(self.ledger.trials)])

    def think_ahead(self) -> None:
        self._ready = self._ready or self._sweep.ask()

    def next(self, large: bool = False) -> Job | None:
        if len(self.ledger.trials) + len(self._proposals) >= self._last or self.budget.time_left(self._share) <= 0:
            return None
        proposal = widened(self.budget.study, [*self.ledger.front, *self._latest], self._rng) if large else None
        if proposal is None:
            proposal, self._ready = self._ready or self._sweep.ask(), None
        return self._issue(next(self._tickets), proposal)

    def done(self, job: Job, report: Report) -> None:
        self._latest.append(self._record(next(self._numbers), job, report))
        self._sweep.tell(self._latest[-1])
