"""Keeping the workers busy with a queue's jobs, whatever happens to its workers."""

import logging
import math
import time
from collections import Counter
from dataclasses import replace

from narxsearch.cluster.jobs import Job, JobQueue, WorkerFailure, Workers, failure
from narxsearch.cluster.placement import Placement
from narxsearch.errors import SearchFailed
from narxsearch.evaluation.candidate import Outcome
from narxsearch.models.engines.devices import NoAccelerator

log = logging.getLogger("narxsearch")
ATTEMPTS = 3
# How long a job may run on after the budget's end.
GRACE_SECONDS = 2.0
# With jobs waiting and none running: when to say so, when to do without a GPU, and when to give up.
NOTE_SECONDS, GPU_SECONDS, STARVED_SECONDS = 20.0, 60.0, 1800.0


class Dispatch:
    """Hands out a queue's jobs, only to workers that are ready: those that wait for a node hold no work back."""

    def __init__(self, queue: JobQueue, workers: Workers, placement: Placement) -> None:
        self._queue, self._workers, self._placement = queue, workers, placement
        self._waiting: list[Job] = []
        self._running: dict[int, tuple[Job, float]] = {}
        self._failures: Counter[int] = Counter()
        self._exhausted = self._noted = False
        self._last_busy = self._last_check = self._last_gpu = time.monotonic()

    def run(self) -> None:
        """Run jobs until the queue has no more, or has enough. It may be called again when the queue has grown."""
        queue, outcomes = self._queue, list[tuple[Job, Outcome]]()
        self._exhausted = False
        while True:
            for job, outcome in outcomes:
                self._done(job, outcome)
            started = not queue.interrupted() and self._start_jobs()
            if queue.has_enough():
                return
            if queue.interrupted() or not (self._running or (self._waiting and queue.time_left() > 0)):
                break
            if started and not self._exhausted:
                queue.prefetch()
            self._add_workers()
            outcomes = self._poll()
            if time.monotonic() > self._last_check + 0.1:
                self._check_clocks()
        for job in list(self._waiting):
            if self._failures[job.ticket] and not queue.interrupted():
                self._fail(job, "its worker died, and the budget ended")
        self._waiting.clear()

    def _done(self, job: Job, outcome: Outcome) -> None:
        self._queue.done(job, outcome)
        self._exhausted = False  # The trial may go on.
        del self._failures[job.ticket]

    def _start_jobs(self) -> bool:
        placement, before = self._placement, len(self._running)
        while len(self._running) < placement.most_at_once and (left := self._queue.time_left()) > 0:
            ready = (index for index, job in enumerate(self._waiting) if self._workers.idle(_device(job)))
            if (index := next(ready, None)) is not None:
                job = self._waiting.pop(index)
                job = job._replace(candidate=replace(job.candidate, seconds=min(job.candidate.seconds, max(left, 0.2))))
                self._running[job.ticket] = job, time.monotonic()
                self._workers.start(job)
            elif not self._fetch():
                break
        return len(self._running) > before

    def _fetch(self) -> bool:
        """Take a job from the queue, if a worker could start it or there is no other."""
        placement, spare = self._placement, self._placement.spare_gpu_slots()
        wanted = self._workers.idle(placement.usual_device) and len(self._waiting) <= spare
        if self._exhausted or not (wanted or not (self._waiting or self._running)):
            return False
        job = self._queue.next(large=spare > 0 and self._gpu_jobs() + 1 <= min(spare, placement.most_at_once / 2))
        if job:
            self._waiting.append(job._replace(candidate=placement.placed(job.candidate)))
        self._exhausted = job is None
        return not self._exhausted

    def _gpu_jobs(self) -> int:
        return sum(_device(job) == "cuda" for job in (*self._waiting, *(job for job, _ in self._running.values())))

    def _add_workers(self) -> None:
        self._placement.scale_up(self._workers)
        if spare := self._placement.spare_gpu_slots():
            for _ in range(min(spare, self._gpu_jobs()) - self._workers.count("cuda")):
                self._workers.add("cuda")

    def _poll(self) -> list[tuple[Job, Outcome]]:
        outcomes = []
        for job, events in self._workers.poll():
            self._last_busy = time.monotonic() if job else self._last_busy
            if isinstance(events, WorkerFailure):
                self._on_failure(job, events)
            elif job:
                job = self._running.pop(job.ticket)[0]
                if events.reason.startswith(NoAccelerator.__name__) and self._placement.usual_device == "cpu":
                    self._placement.give_up_gpus()
                    self._waiting.append(job._replace(candidate=self._placement.placed(job.candidate)))
                else:
                    outcomes.append((job, events))
        return outcomes

    def _on_failure(self, job: Job | None, death: WorkerFailure) -> None:
        if job:
            del self._running[job.ticket]
        elif self._waiting and not self._running:
            job = self._waiting.pop(0)  # Workers that cannot even start must end in failed trials that say why.
        else:
            return
        self._failures[job.ticket] += not death.with_node
        if self._failures[job.ticket] < ATTEMPTS:
            self._waiting.insert(0, job)
        else:
            self._fail(job, f"its worker died {ATTEMPTS} times, perhaps out of memory: {death.why}")

    def _check_clocks(self) -> None:
        now = self._last_check = time.monotonic()
        if self._queue.interrupted():
            return
        if self._running or not self._waiting:
            self._last_busy = now
        overdue = self._queue.time_left() < -GRACE_SECONDS
        for job, began in list(self._running.values()):
            if now - began > (min(job.timeout, GRACE_SECONDS) if overdue else job.timeout):
                self._workers.abandon(job)
                del self._running[job.ticket]
                hung = f"hung: no result after {job.timeout:.0f} s"
                self._fail(job, hung if now - began > job.timeout else "still running at the end of the budget", began)
        self._do_without_gpus(now)
        self._check_starved(now - self._last_busy)

    def _do_without_gpus(self, now: float) -> None:
        """The GPUs may have gone with their nodes, or be held by someone else."""
        stranded = [_device(job) != self._placement.usual_device for job in self._waiting]
        if not any(stranded) or any(_device(job) == "cuda" for job, _ in self._running.values()):
            self._last_gpu = now
        elif now - self._last_gpu > GPU_SECONDS or not self._placement.spare_gpu_slots():
            self._placement.give_up_gpus()
            self._waiting = [job._replace(candidate=self._placement.placed(job.candidate)) for job in self._waiting]

    def _check_starved(self, seconds: float) -> None:
        what = "GPU" if self._placement.usual_device == "cuda" else "CPU"
        if seconds > STARVED_SECONDS and self._queue.time_left() == math.inf:
            raise SearchFailed(f"The cluster has had no free {what} for {seconds:.0f} s. See `ray status`.")
        if seconds > NOTE_SECONDS and not self._noted:
            self._noted = True
            log.warning(f"Waiting for a worker to start, or for a {what} to be free.")

    def _fail(self, job: Job, reason: str, began: float | None = None) -> None:
        seconds = time.monotonic() - began if began else 0.0
        self._done(job, replace(failure(job.candidate, reason), started=time.time() - seconds, seconds=seconds))


def _device(job: Job) -> str:
    return job.candidate.settings.device
