"""Running `narxsearch search` as a user does, and watching its clock, memory and journal from outside."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from narxsearch.models.engines.engine import compile_kernel
from narxsearch.tracking.journal import read_journal

COMMAND = [sys.executable, "-m", "narxsearch"]
KINDS = ("driver", "workers", "Ray", "MLflow")


class Watched(NamedTuple):
    launched: float  # seconds since 1970
    seconds: float
    megabytes: float  # the peak over all its processes together, with shared pages counted once
    trials: list[dict[str, Any]]  # each after its last step
    steps: list[dict[str, Any]]  # in the order in which they ended, each with its own seconds
    out: Path
    cpu_seconds: dict[str, float]  # by kind of process, as last seen

    def training_seconds(self) -> float:
        return sum(trial["seconds"] for trial in self.trials)

    def ends(self) -> list[float]:
        """Return when each step ended, in seconds from the launch."""
        first = self.steps[0]
        offset = first["started"] + first["seconds"] - first["elapsed"] - self.launched
        return [offset + step["elapsed"] for step in self.steps]


def watched_search(scratch: Path, *words: object, one_core: bool = False) -> Watched:
    """Run a search to its end. With `one_core`, the driver, Ray and MLflow all share the workers' one core."""
    compile_kernel()
    folder, peak = Path(tempfile.mkdtemp(dir=scratch)), 0
    places = ["--out", "run", "--address", "local", "--tracking-uri", "mlflow.db"]
    command = [*COMMAND, "search", *map(str, words), *places]
    if one_core:
        command = ["taskset", "--cpu-list", str(max(os.sched_getaffinity(0))), *command]
    launched, used = time.time(), dict[int, tuple[str, float]]()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as search:
        while True:
            try:
                said = search.communicate(timeout=2)[1]
                break
            except subprocess.TimeoutExpired:
                peak = max(peak, _bytes_used(search.pid, used))
    seconds = time.time() - launched
    if search.returncode:
        raise SystemExit(said)
    steps, trials = [], {}
    for record in (record for record in read_journal(folder / "run" / "journal.jsonl") if record["kind"] == "trial"):
        steps.append(record | {"seconds": record["seconds"] - trials.get(record["trial"], {"seconds": 0.0})["seconds"]})
        trials[record["trial"]] = record
    by_kind = {kind: sum(cpu for other, cpu in used.values() if other == kind) for kind in KINDS}
    return Watched(launched, seconds, peak / 1e6, list(trials.values()), steps, folder / "run", by_kind)


def _bytes_used(pid: int, used: dict[int, tuple[str, float]]) -> int:
    """Return the memory of the process and its descendants, and note each one's kind and CPU seconds in `used`."""
    total, processes = 0, []
    with suppress(psutil.Error):
        processes = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    for process in processes:
        with suppress(psutil.Error):
            command = " ".join(process.cmdline())
            kind = "workers" if re.match("ray::(Trial|Worker)", command) else "MLflow" if "feeder" in command else "Ray"
            if command:
                used[process.pid] = "driver" if process.pid == pid else kind, sum(process.cpu_times()[:2])
            memory = process.memory_full_info()
            total += getattr(memory, "pss", memory.rss)
    return total


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for cells in (headings, ["---"] * len(headings), *rows):
        print("|", " | ".join(map(str, cells)), "|")
