"""What passes between a search and its workers, and what happens to a trial whose worker is lost."""

import math
import socket
import time
import traceback
from collections import Counter, deque
from pathlib import Path
from typing import NamedTuple, Protocol

from narxsearch.training.problem import Problem
from narxsearch.training.validation import Candidate, Outcome

ATTEMPTS = 3


class Job(NamedTuple):
    number: int
    candidate: Candidate
    timeout: float = math.inf  # seconds after which it counts as hung


class Report(NamedTuple):
    outcome: Outcome
    host: str
    started: float
    seconds: float


class Feed(Protocol):
    """A source of jobs that wants to hear how each went."""

    def next(self) -> Job | None:
        """None once there are no more."""

    def think_ahead(self) -> None:
        """Called when a job has begun, so that the next can be made while the worker is busy."""

    def done(self, job: Job, report: Report) -> None: ...

    def overdue(self) -> bool:
        """Whether the budget is so far spent that running jobs must be given up as failed."""

    def interrupted(self) -> bool:
        """Whether to drop the running jobs unrecorded, so that a resumed search runs them."""


class Workers(Protocol):
    def slots(self) -> int:
        """How many jobs can run at once."""

    def tune(self, feed: Feed) -> None:
        """Run the feed's jobs as trials of Ray Tune."""

    def drain(self, feed: Feed) -> None:
        """Run the feed's jobs with the least cost between them."""


def run_candidate(candidate: Candidate, problem: Problem) -> Report:
    """Whatever goes wrong in a trial is its outcome, and no crash."""
    started, begun = time.time(), time.monotonic()
    try:
        if candidate.network.size > candidate.recipe.max_weights and not candidate.starts:
            outcome = failure(candidate, f"its {candidate.network.size} weights are more than --max-weights allows")
        else:
            outcome = candidate.run(problem)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        outcome = failure(candidate, f"{type(error).__name__}: {error} ({Path(place.filename).name}:{place.lineno})")
    return Report(outcome, socket.gethostname(), started, time.monotonic() - begun)


def failure(candidate: Candidate, reason: str) -> Outcome:
    return Outcome("failed", reason, weights=candidate.network.size, hidden=len(candidate.network.hidden))


class Dispatch:
    """A feed whose lost jobs are handed out again."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self._again: deque[Job] = deque()
        self._losses: Counter[int] = Counter()

    def next(self) -> Job | None:
        return self._again.popleft() if self._again else self.feed.next()

    def lost(self, job: Job, began: float, why: str) -> None:
        self._losses[job.number] += 1
        if self._losses[job.number] < ATTEMPTS:
            self._again.append(job)
        else:
            self.fail(job, began, f"its worker died {ATTEMPTS} times, perhaps out of memory: {why}")

    def expired(self, job: Job, began: float) -> bool:
        """Record the job as failed if it has run too long. The caller then kills its worker."""
        if time.monotonic() - began > job.timeout:
            self.fail(job, began, f"hung: no result after {job.timeout:.0f} s")
        elif self.feed.overdue():
            self.fail(job, began, "still running at the end of the budget")
        else:
            return False
        return True

    def fail(self, job: Job, began: float, reason: str) -> None:
        seconds = time.monotonic() - began
        self.feed.done(job, Report(failure(job.candidate, reason), "", time.time() - seconds, seconds))

    def give_up(self) -> None:
        """Record the lost jobs that there is no time to run again."""
        while self._again and not self.feed.interrupted():
            self.fail(self._again.popleft(), time.monotonic(), "its worker died, and the budget ended")
