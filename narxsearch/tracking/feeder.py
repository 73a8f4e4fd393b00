"""The process that follows a search's journal and feeds MLflow.

It reads two JSON lines from its driver, the search and later the request to close, and ends when that pipe
does. It answers with JSON lines that update the driver's `Progress`.
"""

import fcntl
import json
import os
import select
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from narxsearch.errors import InputError
from narxsearch.tracking.journal import JOURNAL_NAME, read_from
from narxsearch.tracking.uri import scrub

if TYPE_CHECKING:
    from narxsearch.tracking.search_log import SearchLog

LOCK_NAME = ".feeder.lock"
BATCH_BYTES = 2**20
IDLE_SECONDS = 1.0
RETRY_SECONDS = 2.0
CLOSING_RETRY_SECONDS = 0.5


class Feeder:
    def __init__(self, folder: str, search: dict[str, Any], wait_seconds: float) -> None:
        self._folder, self._wait_seconds = Path(folder), wait_seconds
        self._search = search
        self._request: dict[str, Any] = {}
        self._closing = threading.Event()
        self._offset = 0
        # Whatever a library prints must not reach the driver's pipe.
        self._replies = os.fdopen(os.dup(1), "w", buffering=1)
        os.dup2(2, 1)

    def run(self) -> None:
        threading.Thread(target=self._poll, args=(os.getppid(),), daemon=True).start()
        self._await_first_trial()
        with (self._folder / LOCK_NAME).open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # A killed driver's feeder may still be leaving.
            while True:
                try:
                    return self._feed()
                except Exception as error:
                    # Nobody knows what the store kept of the last request, so the next attempt asks it afresh.
                    self._reply(problem=self._describe(error))
                    if self._closing.is_set():
                        time.sleep(CLOSING_RETRY_SECONDS)
                    self._closing.wait(RETRY_SECONDS)

    def _await_first_trial(self) -> None:
        """Importing MLflow takes seconds of a core, which Ray and the workers need first."""
        until = time.monotonic() + self._wait_seconds
        while time.monotonic() < until and not self._closing.wait(0.1):
            with suppress(InputError):
                if any(record.get("kind") == "trial" for record in read_from(self._folder / JOURNAL_NAME, 0, 2**12)[0]):
                    return

    def _feed(self) -> None:
        from mlflow.store.db import utils as database

        from narxsearch.tracking.logged_models import import_exporter
        from narxsearch.tracking.search_log import SearchLog

        database.MAX_RETRY_COUNT = 1  # It would wait for a database for minutes, and say nothing.
        log = SearchLog(**self._search)
        self._offset = 0
        self._reply(run_id=log.run_id, offset=0)
        self._catch_up(log)
        self._reply(problem=None)
        if not self._closing.is_set():
            import_exporter()
        while not self._closing.wait(IDLE_SECONDS):
            self._catch_up(log)
        self._catch_up(log)
        self._close(log, **self._request)

    def _catch_up(self, log: "SearchLog") -> None:
        while True:
            started = time.monotonic()
            records, end = read_from(self._folder / JOURNAL_NAME, self._offset, BATCH_BYTES)
            if not records:
                return
            for _ in log.add(records):
                self._reply(problem=None)
            self._reply(offset=end, bytes_fed=end - self._offset, seconds_taken=time.monotonic() - started)
            full, self._offset = end - self._offset >= BATCH_BYTES, end
            if not full:
                return  # Small batches cost more a trial, so let the next one grow.

    def _close(
        self,
        log: "SearchLog",
        status: str,
        metrics: dict[str, Any],
        tags: dict[str, Any],
        artifacts: list[str],
        models: dict[str, str],
        front: list[int],
    ) -> None:
        from narxsearch.tracking.logged_models import UnusableModel, log_model

        log.summarise(metrics, tags)
        if front:
            log.mark_front(set(front))
        uploads = [partial(log.attach, Path(path)) for path in artifacts]
        uploads += [partial(log_model, log, name, Path(path)) for name, path in models.items()]
        for upload in uploads:
            try:
                upload()
                self._reply()
            except UnusableModel as error:
                self._reply(warning=self._describe(error))
            except Exception as error:
                log.end(status)  # Files are kept elsewhere than runs, so this may still work.
                self._reply(warning=f"MLflow did not take the search's files: {self._describe(error)}")
                return
        log.end(status)
        self._reply(done=True)

    def _poll(self, driver: int) -> None:
        # A fork of the driver can hold the pipe open after the driver's death, so watch the parent too.
        while os.getppid() == driver:
            if select.select([0], [], [], IDLE_SECONDS)[0]:
                line = sys.stdin.buffer.readline()
                if not line.endswith(b"\n"):
                    break
                self._request = json.loads(line)
                self._closing.set()
        os._exit(0)

    def _reply(self, **news: Any) -> None:
        self._replies.write(json.dumps(news) + "\n")

    def _describe(self, error: BaseException) -> str:
        while (cause := error.__context__) and not isinstance(error, ConnectionError) and _is_network_fault(cause):
            error = cause
        return scrub(str(error) or type(error).__name__, self._search["uri"]).splitlines()[0][:300]


def _is_network_fault(error: BaseException) -> bool:
    return isinstance(error, OSError) or type(error).__module__.startswith("urllib3")


if __name__ == "__main__":
    # Unbuffered, or the request to close could be read ahead and `select` would never see it.
    Feeder(**json.loads(open(0, "rb", buffering=0, closefd=False).readline())).run()  # noqa: SIM115
    os._exit(0)
