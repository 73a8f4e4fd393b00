"""Running `narxsearch search` as a user does, and watching its clock, memory and journal from outside."""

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


class Watched(NamedTuple):
    launched: float  # seconds since 1970
    seconds: float
    megabytes: float  # the peak over all its processes together, with shared pages counted once
    trials: list[dict[str, Any]]
    out: Path

    def training_seconds(self) -> float:
        return sum(trial["seconds"] for trial in self.trials)

    def ends(self) -> list[float]:
        """When each trial ended, from the launch."""
        return sorted(trial["started"] + trial["seconds"] - self.launched for trial in self.trials)


def watched_search(scratch: Path, *words: object) -> Watched:
    compile_kernel()
    folder, peak = Path(tempfile.mkdtemp(dir=scratch)), 0
    places = ["--out", "run", "--address", "local", "--tracking-uri", "mlflow.db"]
    command = [*COMMAND, "search", *map(str, words), *places]
    launched = time.time()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as search:
        while True:
            try:
                said = search.communicate(timeout=2)[1]
                break
            except subprocess.TimeoutExpired:
                peak = max(peak, _bytes_used(search.pid))
    seconds = time.time() - launched
    if search.returncode:
        raise SystemExit(said)
    trials = [record for record in read_journal(folder / "run" / "journal.jsonl") if record["kind"] == "trial"]
    return Watched(launched, seconds, peak / 1e6, trials, folder / "run")


def _bytes_used(pid: int) -> int:
    total, processes = 0, []
    with suppress(psutil.Error):
        processes = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    for process in processes:
        with suppress(psutil.Error):
            memory = process.memory_full_info()
            total += getattr(memory, "pss", memory.rss)
    return total


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for cells in (headings, ["---"] * len(headings), *rows):
        print("|", " | ".join(map(str, cells)), "|")
