"""What passes between a search and its workers."""

import math
import socket
import time
import traceback
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol

from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.problem import Problem

# The longest that `Workers.poll` waits.
POLL_SECONDS = 0.1


class Job(NamedTuple):
    ticket: int
    candidate: Candidate
    timeout: float = math.inf  # seconds after which it counts as hung
    reports: bool = False  # whether it is a step of a trial that a scheduler may continue
    score_to_beat: float = math.inf  # or else it is the trial's last step


class WorkerFailure(NamedTuple):
    """A worker is gone, and its job, if it had one, has no result."""

    why: str
    with_node: bool = False  # Its whole node died, which is no fault of the job's.


Event = tuple[Job | None, Outcome | WorkerFailure]


class JobQueue(Protocol):
    """A source of jobs that is told each one's outcome."""

    def next(self, large: bool = False) -> Job | None:
        """None if there is none now; an outcome may bring more. `large` says that a GPU has room for a candidate."""

    def prefetch(self) -> None:
        """Called when a job has begun, so that the next can be made while the worker is busy."""

    def done(self, job: Job, outcome: Outcome) -> None: ...

    def has_enough(self) -> bool:
        """Whether the queue's owner can go on, and leave the remaining jobs running until it next drains the queue."""

    def time_left(self) -> float:
        """The seconds until no job may begin."""

    def interrupted(self) -> bool:
        """Whether to drop the running jobs unrecorded, so that a resumed search runs them."""


class Workers(Protocol):
    """Worker processes, each on a device: "cpu" for a core, or "cuda" for a share of a GPU."""

    def count(self, device: str) -> int:
        """How many there are, with those that wait for a node to have room."""

    def idle(self, device: str) -> int:
        """How many are ready for a job."""

    def add(self, device: str) -> None: ...

    def start(self, job: Job) -> None:
        """Give the job to an idle worker on its candidate's device."""

    def abandon(self, job: Job) -> None:
        """Kill the worker that has this job."""

    def poll(self) -> list[Event]:
        """Return the jobs that have ended and the workers that have died, after `POLL_SECONDS` at most."""


class Executor(Protocol):
    def slots(self) -> int:
        """How many jobs can run at once."""

    def run(self, queue: JobQueue) -> None:
        """Run the queue's jobs until it has no more, or has enough."""


def run_candidate(candidate: Candidate, problem: Problem) -> Outcome:
    """Train and score a candidate. An exception becomes a failed outcome."""
    started, begun = time.time(), time.monotonic()
    try:
        if candidate.network.size > candidate.settings.max_weights and not candidate.starts:
            outcome = failure(candidate, f"its {candidate.network.size} weights are more than --max-weights allows")
        else:
            outcome = candidate.run(problem)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        kind = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
        outcome = failure(candidate, f"{kind}: {error} ({Path(place.filename).name}:{place.lineno})")
    return replace(outcome, host=socket.gethostname(), started=started, seconds=time.monotonic() - begun)


def failure(candidate: Candidate, reason: str) -> Outcome:
    return Outcome("failed", reason, weights=candidate.network.size, hidden=len(candidate.network.hidden))


def worker_failure(error: BaseException) -> WorkerFailure:
    """Describe a worker's death by the last line of Ray's error, unless that is advice on memory."""
    account = str(error).strip() or type(error).__name__
    why = "Ray killed it, as its node was low on memory" if "low on memory" in account else account.splitlines()[-1]
    return WorkerFailure(why.strip()[:300], with_node="node has died" in account)
