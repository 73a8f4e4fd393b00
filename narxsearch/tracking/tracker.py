"""The driver's side of tracking. MLflow is imported, and waited for, only by a feeder process."""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from narxsearch.environment import NO_TELEMETRY, ONE_THREAD, python_path
from narxsearch.tracking.journal import JOURNAL_NAME
from narxsearch.tracking.uri import redact

logger = logging.getLogger("narxsearch")

# How long `close` waits without progress: for a store that is failing, for one that answers that it is busy, and for
# a feeder that says nothing.
UNREACHABLE_SECONDS = 2.5
BUSY_SECONDS = 20.0
SILENT_SECONDS = 90.0
START_SECONDS = 3.0

FEEDER = ["-m", "narxsearch.tracking.feeder"]
FEEDER_SETTINGS = {
    **NO_TELEMETRY,
    **ONE_THREAD,
    # A repeated request could make a run twice. The feeder retries by itself, and looks first.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


@dataclass(frozen=True)
class ModelFile:
    """A model to log, with what MLflow's Models tab shows of it."""

    path: Path
    metrics: dict[str, Any] = field(default_factory=dict)
    params: dict[str, Any] = field(default_factory=dict)


@dataclass
class Progress:
    """What the feeder has last said."""

    heard: float
    run_id: str | None = None
    offset: int = 0
    bytes_fed: float = 0.0
    seconds_taken: float = 0.0
    advanced_at: float = 0.0
    problem: str | None = None
    busy: bool = False
    slow: bool = False  # the problem is a time limit, and the next is longer
    slowness: float = 1.0  # how many times the first time limit requests are allowed
    refusal: str | None = None
    done: bool = False
    ended: bool = False


class Tracker:
    """Logs the journal in `folder` as one parent run with a child a trial, completing what is there already."""

    def __init__(
        self,
        folder: Path,
        uri: str,
        experiment: str,
        search_id: str,
        name: str,
        params: dict[str, Any],
        tags: dict[str, Any],
        data: dict[str, Any] | None = None,
        wait_seconds: float = 0.0,
    ) -> None:
        """The feeder stays idle for up to `wait_seconds`, until the journal has a trial."""
        self._folder, self._wait_seconds = folder.absolute(), wait_seconds
        self._uri = uri
        self._search: dict[str, Any] = {"experiment": experiment, "search_id": search_id, "name": name}
        self._search |= {"params": params, "tags": tags, "data": data}
        self._first_length = self._journal_length()
        self._news = threading.Condition()
        self._closed = False
        self._progress = Progress(heard=time.monotonic())
        self._start_feeder()

    def run_id(self) -> str | None:
        """Return the parent run's id, once the store has answered."""
        return self._progress.run_id

    def refused(self) -> bool:
        """Return whether the store will take nothing until the user acts, as they have been told."""
        return self._progress.refusal is not None

    def backlog_seconds(self) -> float:
        """Return about how long the feeder needs to catch up; 0 while the store cannot be reached."""
        progress = self._progress
        if progress.problem or progress.ended:
            return 0.0
        if progress.run_id is None:
            return max(0.0, progress.heard + START_SECONDS - time.monotonic())
        behind = self._journal_length() - progress.offset
        return max(0, behind) * progress.seconds_taken / progress.bytes_fed if progress.bytes_fed else 0.0

    def upload(self, artifacts: list[Path], models: dict[str, ModelFile], front: list[int]) -> None:
        """Begin to log results that are final, without waiting. `close` does not upload the same names again."""
        self._send(**_results(artifacts, models, front))

    def close(
        self,
        status: Literal["FINISHED", "KILLED", "FAILED"],
        metrics: dict[str, Any],
        tags: dict[str, Any],
        artifacts: list[Path],
        models: dict[str, ModelFile],
        front: list[int],
    ) -> bool:
        """Complete the log and end the parent run. False if the store could not be reached; no process is left."""
        if self._closed:
            return self._progress.done
        self._closed = True
        try:
            if self._feeder.poll() is not None and not self._progress.refusal:  # Someone killed it.
                self._stop_feeder()
                self._start_feeder()
            self._send(status=status, metrics=metrics, tags=tags, **_results(artifacts, models, front))
            self._await_feeder()
        finally:
            self._stop_feeder()
        return self._progress.done

    def _journal_length(self) -> int:
        try:
            return (self._folder / JOURNAL_NAME).stat().st_size
        except OSError:
            return 0

    def _start_feeder(self) -> None:
        self._progress = Progress(heard=time.monotonic(), run_id=self._progress.run_id)
        # Its own session keeps Ctrl-C from it. The URI goes by the pipe, and MLflow's log, which may quote it, nowhere.
        self._feeder = subprocess.Popen(
            [sys.executable, "-P", *FEEDER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | FEEDER_SETTINGS | python_path(),
            start_new_session=True,
        )
        self._send(folder=self._folder, search={"uri": self._uri, **self._search}, wait_seconds=self._wait_seconds)
        self._listener = threading.Thread(target=self._listen, name="mlflow-feeder", daemon=True)
        self._listener.start()

    def _send(self, **message: Any) -> None:
        assert self._feeder.stdin
        line = json.dumps(message, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
        with suppress(BrokenPipeError):
            self._feeder.stdin.write(line.encode() + b"\n")
            self._feeder.stdin.flush()

    def _listen(self) -> None:
        assert self._feeder.stdout
        with self._feeder.stdout as replies:
            for line in replies:
                if line.endswith(b"\n"):
                    self._hear(json.loads(line))
        self._hear({"ended": True})

    def _hear(self, news: dict[str, Any]) -> None:
        progress = self._progress
        if warning := news.pop("warning", None) or news.get("refusal"):
            logger.warning("%s", warning)
        if news.get("problem") and not progress.problem:
            logger.warning("Cannot log to MLflow at %s for now: %s", redact(self._uri), news["problem"])
        elif progress.problem and news.get("problem", progress.problem) is None:
            logger.info("MLflow is back, and its log is being completed.")
        if news.pop("advanced", False):
            news["advanced_at"] = time.monotonic()
        if "bytes_fed" in news:  # Recent batches count most.
            news["bytes_fed"] += progress.bytes_fed / 2
            news["seconds_taken"] += progress.seconds_taken / 2
        with self._news:
            vars(progress).update(news, heard=time.monotonic())
            self._news.notify_all()

    def _await_feeder(self) -> None:
        progress, asked = self._progress, time.monotonic()
        # A `resume` that has nothing to do but to complete the log waits to see whether the server is merely slow.
        patient = self._journal_length() == self._first_length > 0
        with self._news:
            while not (progress.done or progress.ended):
                if progress.problem and not (progress.slow and patient):
                    patience = BUSY_SECONDS if progress.busy else UNREACHABLE_SECONDS
                    deadline = max(asked, progress.advanced_at) + patience
                else:
                    deadline = max(asked, progress.heard) + SILENT_SECONDS * progress.slowness
                if time.monotonic() >= deadline:
                    return
                self._news.wait(deadline - time.monotonic())

    def _stop_feeder(self) -> None:
        assert self._feeder.stdin
        self._feeder.kill()
        self._feeder.wait()
        with suppress(BrokenPipeError):
            self._feeder.stdin.close()
        self._listener.join()


def _results(artifacts: list[Path], models: dict[str, ModelFile], front: list[int]) -> dict[str, Any]:
    described = {name: {**vars(model), "path": model.path.absolute()} for name, model in models.items()}
    return {"artifacts": [path.absolute() for path in artifacts], "models": described, "front": front}
