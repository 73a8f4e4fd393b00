"""Ray actors that run a batch of jobs, at about a millisecond between one job and the next."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError

from narxsearch.cluster.jobs import Dispatch, Feed, Job
from narxsearch.cluster.placement import needs
from narxsearch.cluster.worker import Worker


@dataclass(eq=False)
class _Slot:
    actor: Any
    gpu: float
    waiting_for: Any  # the answer to `ready` or `run`; None while idle
    job: Job | None = None
    began: float = 0.0


class Pool:
    def __init__(self, problem: Any) -> None:
        self._problem = problem
        self._actor_class = ray.remote(Worker)
        self._slots: list[_Slot] = []

    def drain(self, feed: Feed, size: Callable[[], int]) -> None:
        """`size()` is the number of actors to ask for; those that no node has room for wait, and show the demand."""
        dispatch, queue = Dispatch(feed), deque[Job]()
        while not feed.interrupted():
            self._assign(dispatch, queue, size())
            busy = [slot for slot in self._slots if slot.job]
            if not busy and (not queue or feed.overdue()):
                break
            asked = {slot.waiting_for: slot for slot in self._slots if slot.waiting_for is not None}
            for answer in ray.wait(list(asked), timeout=0.1)[0]:
                self._hear(asked[answer], dispatch, queue, size())
            for slot in busy:
                if slot.job and slot in self._slots and dispatch.expired(slot.job, slot.began):
                    self._remove(slot)
        dispatch.give_up()

    def _assign(self, dispatch: Dispatch, queue: deque[Job], size: int) -> None:
        while True:
            if not queue:
                if not (job := dispatch.next()):
                    return
                queue.append(job)
            gpu = needs(queue[0].candidate).get("GPU", 0.0)
            idle = [slot for slot in self._slots if slot.waiting_for is None]
            slot = next((slot for slot in idle if slot.gpu == gpu), None)
            if slot is None:
                if idle and not any(other.gpu == gpu for other in self._slots):
                    self._remove(idle[0])
                while len(self._slots) < size:
                    actor = self._actor_class.options(num_cpus=1, num_gpus=gpu).remote(self._problem)
                    self._slots.append(_Slot(actor, gpu, actor.ready.remote()))
                return
            slot.job, slot.began = queue.popleft(), time.monotonic()
            slot.waiting_for = slot.actor.run.remote(slot.job.candidate)

    def _hear(self, slot: _Slot, dispatch: Dispatch, queue: deque[Job], size: int) -> None:
        job, answer, slot.job, slot.waiting_for = slot.job, slot.waiting_for, None, None
        try:
            report = ray.get(answer)
        except RayError as error:
            self._remove(slot)
            if job:
                dispatch.lost(job, slot.began, type(error).__name__)
            return
        if job:
            self._assign(dispatch, queue, size)  # The worker need not wait for the journal.
            dispatch.feed.done(job, report)

    def _remove(self, slot: _Slot) -> None:
        self._slots.remove(slot)
        ray.kill(slot.actor)

    def close(self) -> None:
        for slot in list(self._slots):
            self._remove(slot)
