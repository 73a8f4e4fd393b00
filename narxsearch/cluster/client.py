"""Tune's workers from outside the cluster. Through a ray:// address, Tune's loop can run only in an actor there."""

from collections import Counter
from typing import Any

import ray
from ray.exceptions import RayError

from narxsearch.cluster.jobs import Event, Job, worker_failure
from narxsearch.cluster.placement import NEEDS
from narxsearch.cluster.tuner import TunerWorkers
from narxsearch.errors import SearchFailed

# No autoscaler takes the head away.
ON_THE_HEAD = {"node:__internal_head__": 0.001}
CLOSING_SECONDS = 10.0


class _Host:
    def __init__(self, problem: list[Any], scheduler: Any) -> None:
        """The reference to the problem comes in a list, or Ray would pass its value."""
        self._workers = TunerWorkers(problem[0], scheduler)

    def call(self, method: str, *arguments: Any) -> None:
        getattr(self._workers, method)(*arguments)

    def poll(self) -> tuple[list[Event], Counter[str], Counter[str]]:
        events, workers = self._workers.poll(), self._workers
        count, idle = (Counter({device: ask(device) for device in NEEDS}) for ask in (workers.count, workers.idle))
        return events, count, idle


class ClientWorkers:
    """Sends each call to the actor, in order. Only `poll` waits for it, and brings back the numbers of workers."""

    def __init__(self, problem: Any, scheduler: Any = None) -> None:
        self._host: Any = ray.remote(_Host).options(num_cpus=0, resources=ON_THE_HEAD).remote([problem], scheduler)
        self._count, self._idle, self._sent = Counter[str](), Counter[str](), list[Any]()

    def count(self, device: str) -> int:
        return self._count[device]

    def idle(self, device: str) -> int:
        return self._idle[device]

    def add(self, device: str) -> None:
        self._count[device] += 1
        self._sent.append(self._host.call.remote("add", device))

    def start(self, job: Job) -> None:
        self._idle[job.candidate.settings.device] -= 1
        self._sent.append(self._host.call.remote("start", job))

    def abandon(self, job: Job) -> None:
        self._sent.append(self._host.call.remote("abandon", job))

    def poll(self) -> list[Event]:
        sent, self._sent = self._sent, []
        try:
            events: list[Event]
            events, self._count, self._idle = ray.get([*sent, self._host.poll.remote()])[-1]
        except RayError as error:
            raise SearchFailed(f"Ray Tune stopped on the cluster's head: {worker_failure(error).why}") from error
        return events

    def close(self) -> None:
        ray.wait([self._host.call.remote("close")], timeout=CLOSING_SECONDS)
        ray.kill(self._host)
