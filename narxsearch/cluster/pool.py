"""A crew of plain Ray actors, at about a millisecond between one job and the next."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError

from narxsearch.cluster.jobs import Job, News, loss_by
from narxsearch.cluster.placement import NEEDS
from narxsearch.cluster.worker import Worker


class _Call(NamedTuple):
    device: str
    actor: Any
    job: Job | None  # None while the worker starts


class Pool:
    def __init__(self, problem: Any, adopted: Iterable[tuple[str, Any]] = ()) -> None:
        """`problem` is a reference into Ray's object store. `adopted` are workers that are up, with their devices."""
        self._problem, self._actor_class = problem, ray.remote(Worker)
        self._idle: dict[str, list[Any]] = defaultdict(list)
        self._calls: dict[Any, _Call] = {}
        self._hired: Counter[str] = Counter()
        for device, actor in adopted:
            self._enlist(device, actor)

    def hired(self, device: str) -> int:
        return self._hired[device]

    def has_idle(self, device: str) -> bool:
        return bool(self._idle[device])

    def hire(self, device: str) -> None:
        needs = {"num_cpus": NEEDS[device].get("CPU", 0), "num_gpus": NEEDS[device].get("GPU", 0)}
        self._enlist(device, self._actor_class.options(**needs).remote(self._problem, device))

    def _enlist(self, device: str, actor: Any) -> None:
        self._hired[device] += 1
        self._calls[actor.__ray_ready__.remote()] = _Call(device, actor, None)

    def start(self, job: Job) -> None:
        device = job.candidate.recipe.device
        actor = self._idle[device].pop(0)
        self._calls[actor.run.remote(job.candidate)] = _Call(device, actor, job)

    def abandon(self, job: Job) -> None:
        self._dismiss(self._calls.pop(next(answer for answer, call in self._calls.items() if call.job is job)))

    def listen(self) -> list[News]:
        news: list[News] = []
        for answer in ray.wait(list(self._calls), timeout=0.1)[0]:
            call = self._calls.pop(answer)
            try:
                report = ray.get(answer)
            except RayError as error:
                self._dismiss(call)
                news.append((call.job, loss_by(error)))
                continue
            self._idle[call.device].append(call.actor)
            if call.job:
                news.append((call.job, report))
        return news

    def _dismiss(self, call: _Call) -> None:
        self._hired[call.device] -= 1
        ray.kill(call.actor)

    def close(self) -> None:
        for actors in ([call.actor for call in self._calls.values()], *self._idle.values()):
            for actor in actors:
                ray.kill(actor)
