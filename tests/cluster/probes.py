"""A Ray, candidates that report where they run, or come to harm there, and a queue to hand them out."""

import json
import math
import os
import signal
import time
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import ray

from narxsearch.cluster.executor import RayExecutor
from narxsearch.cluster.jobs import Job
from narxsearch.cluster.placement import Placement
from narxsearch.cluster.runtime import ray_session
from narxsearch.environment import environment
from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.models.engines.devices import torch_device
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.training.settings import TrainingSettings


@contextmanager
def own_ray(cores, way="shortcuts"):
    with environment({"NARXSEARCH_PUBLIC_API": str(int(way == "public"))}), ray_session(None, cores) as session:
        yield session


def workers_for(session, problem, rows=100, count=None, may_grow=False):
    placement = Placement("auto", count, rows, may_grow, session.resources)
    return closing(RayExecutor(problem, placement, session))


@dataclass(frozen=True)
class Probe(Candidate):
    fate: str = "live"
    marker: str = ""  # a file that is made before it waits, or dies once

    def run(self, problem):
        context = ray.get_runtime_context()
        waits = self.fate.startswith("wait unless on") and not self.fate.endswith(context.get_node_id())
        first = (waits or self.fate == "die once") and not Path(self.marker).exists()
        if first:
            Path(self.marker).touch()
        if self.fate == "die" or (self.fate == "die once" and first):
            os.kill(os.getpid(), signal.SIGKILL)
        if self.fate == "freeze":
            os.kill(os.getpid(), signal.SIGSTOP)
        if self.fate == "use the device":
            torch_device(self.settings.device)
        if self.fate == "swell":
            np.ones(2**55)
        time.sleep(3600 if waits else 0.03)
        place = {"pid": os.getpid(), "node": context.get_node_id(), "holds": context.get_assigned_resources()}
        place |= {"engine": self.settings.engine, "device": self.settings.device}
        place |= {"data": id(problem.targets), "shared": not problem.targets.flags.writeable}
        return Outcome("ok", json.dumps(place), running_errors=(1.0,))


def probe(fate="live", marker="", weights=1):
    network = Network(0, (Unit("y", "linear"),), (0,), tuple(Edge(1, 0, 1 + lag) for lag in range(weights)))
    return Probe(network, "none", TrainingSettings(), 0, fate=fate, marker=str(marker))


class ListQueue:
    def __init__(self, candidates, timeouts=None, end=math.inf):
        self._candidates, self._timeouts, self.end = enumerate(candidates), timeouts or {}, end
        self.outcomes, self.asked_large, self.given = {}, [], 0
        self._deadline = time.monotonic() + 300

    def next(self, large=False):
        self.asked_large.append(large)
        ticket, candidate = next(self._candidates, (None, None))
        self.given += candidate is not None
        return candidate and Job(ticket, candidate, self._timeouts.get(ticket, math.inf))

    def prefetch(self):
        pass

    def done(self, job, outcome):
        assert job.ticket not in self.outcomes
        self.outcomes[job.ticket] = outcome

    def has_enough(self):
        return False

    def time_left(self):
        return self.end - time.monotonic()

    def interrupted(self):
        assert time.monotonic() < self._deadline, "it never ended"
        return False

    def places(self):
        return [json.loads(outcome.reason) for _, outcome in sorted(self.outcomes.items()) if outcome.status == "ok"]
