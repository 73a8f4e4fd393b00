"""Which candidates go to a CPU core, which to a share of a GPU, and how many workers to ask Ray for."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from narxsearch.cluster.jobs import Workers
from narxsearch.evaluation.candidate import Candidate

GPU_SHARE = 0.25
# A GPU's worker asks for no core: the CPU workers hold them all, and it would wait for ever.
NEEDS = {"cpu": {"CPU": 1.0}, "cuda": {"GPU": GPU_SHARE}}
# Multiplications in one iteration from which a GPU should gain: about 0.2 s of one core. An estimate, not measured.
GPU_WORK = 5e9


def gains_from_gpu(candidate: Candidate, rows: int) -> bool:
    size, settings = candidate.network.size, candidate.settings
    return min(rows, settings.rows) * size * (size if settings.trainer == "lm" else 30) >= GPU_WORK


class Placement:
    def __init__(
        self, device: str, workers: int | None, rows: int, may_grow: bool, resources: Callable[[], dict[str, float]]
    ) -> None:
        """`device` is auto, cpu or gpu. `resources` returns what the nodes that are up have."""
        self._read_resources = resources
        self._device, self._rows, self._may_grow = device, rows, may_grow
        self.usual_device = "cuda" if device == "gpu" else "cpu"
        self.most_at_once = workers or math.inf
        self._looked, self._resources = -math.inf, dict[str, float]()

    def has_room(self) -> bool:
        """Whether any node that is up could run a usual trial."""
        return self._room(self.usual_device) > 0

    def slots(self) -> int:
        """How many usual trials can run at once on the nodes that are up now."""
        return int(max(1, min(self._room(self.usual_device), self.most_at_once)))

    def spare_gpu_slots(self) -> int:
        """How many large trials can run beside the usual ones."""
        return self._room("cuda") if self._device == "auto" else 0

    def scale_up(self, workers: Workers) -> None:
        """On a cluster, ask for more than fit: those that wait take a late node, and are the autoscaler's demand."""
        slots = self.slots()
        wanted = int(min(slots + max(2, slots // 2), self.most_at_once)) if self._may_grow else slots
        for _ in range(wanted - workers.count(self.usual_device)):
            workers.add(self.usual_device)

    def placed(self, candidate: Candidate) -> Candidate:
        if self._device == "gpu" or (self.spare_gpu_slots() and gains_from_gpu(candidate, self._rows)):
            return replace(candidate, settings=replace(candidate.settings, engine="torch", device="cuda"))
        engine = "kernel" if candidate.settings.device == "cuda" else candidate.settings.engine
        return replace(candidate, settings=replace(candidate.settings, engine=engine, device="cpu"))

    def give_up_gpus(self) -> None:
        self._device = "cpu"

    def _room(self, device: str) -> int:
        if time.monotonic() > self._looked + 1:
            self._looked, self._resources = time.monotonic(), self._read_resources()
        return int(min(self._resources.get(name, 0) / amount for name, amount in NEEDS[device].items()))
