"""Which candidates go to a CPU core, and which to a share of a GPU."""

from dataclasses import dataclass, replace

import ray

from narxsearch.errors import InputError
from narxsearch.training.validation import Candidate

GPU_SHARE = 0.25
# Multiplications in one iteration from which a GPU should gain: about 0.2 s of one core. An estimate, not measured.
GPU_WORK = 5e9


@dataclass(frozen=True)
class Placement:
    device: str  # auto, cpu or gpu
    workers: int | None
    rows: int

    def gpus(self) -> float:
        return 0.0 if self.device == "cpu" else float(ray.cluster_resources().get("GPU", 0))

    def check(self) -> None:
        """Refuse at once what would wait for ever."""
        if self.device == "gpu" and not self.gpus():
            raise InputError("--device gpu needs a GPU, and this Ray has none. Use --device auto or cpu.")

    def slots(self) -> int:
        """How many trials can run at once on the nodes that are up now."""
        count = int(ray.cluster_resources().get("CPU", 0))
        if self.device == "gpu":
            count = min(count, int(self.gpus() / GPU_SHARE))
        return max(1, min(count, self.workers or count))

    def placed(self, candidate: Candidate, gpus: float) -> Candidate:
        size, recipe = candidate.network.size, candidate.recipe
        work = min(self.rows, recipe.rows) * size * (size if recipe.trainer == "lm" else 30)
        if self.device == "gpu" or (gpus and work >= GPU_WORK):
            return replace(candidate, recipe=replace(recipe, engine="torch", device="cuda"))
        return replace(candidate, recipe=replace(recipe, device="cpu"))


def needs(candidate: Candidate) -> dict[str, float]:
    return {"CPU": 1, "GPU": GPU_SHARE} if candidate.recipe.device == "cuda" else {"CPU": 1}
