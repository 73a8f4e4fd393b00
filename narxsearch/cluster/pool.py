"""Plain Ray actors, for a ray:// address alone: there Tune runs a pickled copy of its searcher on the cluster."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError

from narxsearch.cluster.jobs import POLL_SECONDS, Event, Job, worker_failure
from narxsearch.cluster.placement import NEEDS
from narxsearch.cluster.worker import Worker


class _Call(NamedTuple):
    device: str
    actor: Any
    job: Job | None  # None while the worker starts


class Pool:
    def __init__(self, problem: Any) -> None:
        """`problem` is a reference into Ray's object store."""
        self._problem, self._actor_class = problem, ray.remote(Worker)
        self._idle: dict[str, list[Any]] = defaultdict(list)
        self._calls: dict[Any, _Call] = {}
        self._count: Counter[str] = Counter()

    def count(self, device: str) -> int:
        return self._count[device]

    def has_idle(self, device: str) -> bool:
        return bool(self._idle[device])

    def add(self, device: str) -> None:
        needs = {"num_cpus": NEEDS[device].get("CPU", 0), "num_gpus": NEEDS[device].get("GPU", 0)}
        actor = self._actor_class.options(**needs).remote(self._problem, device)
        self._count[device] += 1
        self._calls[actor.ready.remote()] = _Call(device, actor, None)

    def start(self, job: Job) -> None:
        device = job.candidate.settings.device
        actor = self._idle[device].pop(0)
        self._calls[actor.run.remote(job.candidate)] = _Call(device, actor, job)

    def abandon(self, job: Job) -> None:
        self._remove(self._calls.pop(next(answer for answer, call in self._calls.items() if call.job is job)))

    def poll(self) -> list[Event]:
        events: list[Event] = []
        for answer in ray.wait(list(self._calls), timeout=POLL_SECONDS)[0]:
            call = self._calls.pop(answer)
            try:
                report = ray.get(answer)
            except RayError as error:
                self._remove(call)
                events.append((call.job, worker_failure(error)))
                continue
            self._idle[call.device].append(call.actor)
            if call.job:
                events.append((call.job, report))
        return events

    def _remove(self, call: _Call) -> None:
        self._count[call.device] -= 1
        ray.kill(call.actor)

    def close(self) -> None:
        for actors in ([call.actor for call in self._calls.values()], *self._idle.values()):
            for actor in actors:
                ray.kill(actor)
