"""The process that follows a search's journal and feeds MLflow.

It reads JSON lines from its driver: the search, perhaps its results, and last the request to close. It ends when
that pipe does. It answers with JSON lines that update the driver's `Progress`.
"""

import fcntl
import gc
import json
import os
import select
import shlex
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from narxsearch.errors import InputError, SearchFailed
from narxsearch.tracking.faults import CREDENTIALS, cause, is_busy, is_denied
from narxsearch.tracking.journal import JOURNAL_NAME, read_from
from narxsearch.tracking.uri import redact, scrub

if TYPE_CHECKING:
    from narxsearch.tracking.search_log import SearchLog

LOCK_NAME = ".feeder.lock"
BATCH_BYTES = 2**20
IDLE_SECONDS = 1.0
RETRY_SECONDS = 2.0
CLOSING_RETRY_SECONDS = 0.5
# A server that hangs must not hold up a short search, so a request's time limit starts low. It grows to MLflow's own.
TIMEOUT = "MLFLOW_HTTP_REQUEST_TIMEOUT"
TIMEOUT_SECONDS = (8, 30, 120)


class Feeder:
    def __init__(self, folder: str, search: dict[str, Any], wait_seconds: float) -> None:
        self._folder, self._wait_seconds = Path(folder), wait_seconds
        self._search = search
        self._request: dict[str, Any] = {}
        self._asked = threading.Event()
        self._offset = 0
        self._uploaded: set[str] = set()
        self._warned: set[str] = set()
        self._complete = True
        self._terminated = False
        # MLflow 3.6 sends files to this server, whatever the client was given.
        os.environ["MLFLOW_TRACKING_URI"] = self._search["uri"]
        self._timeouts = [] if TIMEOUT in os.environ else list(TIMEOUT_SECONDS)
        # Whatever a library prints must not reach the driver's pipe.
        self._replies = os.fdopen(os.dup(1), "w", buffering=1)
        os.dup2(2, 1)

    def run(self) -> None:
        # `ray job stop` sends SIGTERM to all of a job's processes, and SIGKILL seconds later.
        signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_terminated", True))
        threading.Thread(target=self._listen, args=(os.getppid(),), daemon=True).start()
        self._allow_longer()
        self._await_first_trial()
        with (self._folder / LOCK_NAME).open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # A killed driver's feeder may still be leaving.
            while True:
                try:
                    return self._feed()
                except SearchFailed as error:
                    return self._refuse(str(error))
                except Exception as error:
                    if is_denied(error):
                        return self._refuse(f"{self._describe(error).rstrip('.')}. {CREDENTIALS}")
                    problem, slow = self._describe(error), isinstance(cause(error), TimeoutError)
                    if slow:
                        problem = f"no answer within {os.environ[TIMEOUT]} s ({TIMEOUT})"
                    # Nobody knows what the store kept of the last request, so the next attempt asks it afresh.
                    self._reply(problem=problem, busy=is_busy(error), slow=slow and self._allow_longer())
                    if self._request:
                        time.sleep(CLOSING_RETRY_SECONDS)
                    else:
                        self._asked.wait(RETRY_SECONDS)

    def _refuse(self, reason: str) -> None:
        cure = f"Then, to log the search, run: narxsearch resume {shlex.quote(str(self._folder))}"
        self._reply(refusal=f"Cannot log to MLflow at {redact(self._search['uri'])}. {reason}\n{cure}")

    def _allow_longer(self) -> bool:
        """Give requests the next time limit, unless there is none or the user has set one."""
        if not self._timeouts:
            return False
        os.environ[TIMEOUT] = str(self._timeouts.pop(0))
        self._reply(slowness=int(os.environ[TIMEOUT]) / TIMEOUT_SECONDS[0])
        return True

    def _await_first_trial(self) -> None:
        """Wait until the journal has a trial. Importing MLflow takes seconds of a core, which Ray needs first."""
        until = time.monotonic() + self._wait_seconds
        while time.monotonic() < until and not self._asked.wait(0.1):
            with suppress(InputError):
                if any(record.get("kind") == "trial" for record in read_from(self._folder / JOURNAL_NAME, 0, 2**12)[0]):
                    return

    def _feed(self) -> None:
        gc.disable()  # Importing MLflow makes many objects and little garbage.
        try:
            from narxsearch.tracking.registry.logged_models import prepare_exporter
            from narxsearch.tracking.search_log import SearchLog

            prepare_exporter()
            log = SearchLog(**self._search, warn=self._warn, reopen="status" not in self._request)
            gc.freeze()
        finally:
            gc.enable()
        self._offset = 0
        self._reply(run_id=log.run_id, offset=0)
        marked = False
        while True:
            if self._terminated and not marked:  # There may be no time to close.
                log.end("KILLED")
                marked = True
            self._asked.clear()
            request = self._request
            self._catch_up(log)
            if request:
                self._log_results(log, **request)
            if "status" in request:
                log.end(request["status"])
                return self._reply(done=self._complete)
            self._reply(problem=None)
            self._asked.wait(IDLE_SECONDS)

    def _catch_up(self, log: "SearchLog") -> None:
        while True:
            started = time.monotonic()
            records, end = read_from(self._folder / JOURNAL_NAME, self._offset, BATCH_BYTES)
            if not records:
                return
            for _ in log.add(records):
                self._reply(problem=None, advanced=True)
            self._reply(offset=end, bytes_fed=end - self._offset, seconds_taken=time.monotonic() - started)
            full, self._offset = end - self._offset >= BATCH_BYTES, end
            if not full:
                return  # Small batches cost more a trial, so let the next one grow.

    def _log_results(
        self,
        log: "SearchLog",
        artifacts: list[str],
        models: dict[str, dict[str, Any]],
        front: list[int],
        metrics: dict[str, Any] | None = None,
        tags: dict[str, Any] | None = None,
        status: str | None = None,
    ) -> None:
        from narxsearch.tracking.registry.logged_models import log_model

        if status:
            log.summarise(metrics or {}, tags or {})
        if front:
            log.mark_front(set(front))
        uploads = {path: partial(log.attach, Path(path)) for path in artifacts}
        for rank, (name, model) in enumerate(models.items()):
            details = model["metrics"], model["params"], len(models) - 1 - rank
            uploads[name] = partial(log_model, log, name, Path(model["path"]), *details)
        for name, upload in uploads.items():
            if name not in self._uploaded:
                try:
                    self._upload(upload)
                except Exception:
                    if status:
                        log.end(status)  # Files are kept elsewhere than runs, so this may still work.
                    raise
                self._uploaded.add(name)
                self._reply(problem=None, advanced=True)

    def _upload(self, upload: Callable[[], None]) -> None:
        """Do one upload. An error is raised only if another attempt may succeed; any other becomes a warning."""
        from narxsearch.tracking.registry.logged_models import UnusableModel

        try:
            upload()
        except UnusableModel as error:
            self._warn(self._describe(error))
        except Exception as error:
            if is_busy(error) or is_denied(error) or isinstance(cause(error), ConnectionError | TimeoutError):
                raise
            if self._complete:
                self._warn(f"MLflow did not take the search's files: {self._describe(error)}")
            self._complete = False

    def _listen(self, driver: int) -> None:
        # Unbuffered, or a request could be read ahead and `select` would never see it.
        with open(0, "rb", buffering=0, closefd=False) as requests:
            # A fork of the driver can hold the pipe open after the driver's death, so watch the parent too.
            while os.getppid() == driver:
                if select.select([0], [], [], IDLE_SECONDS)[0]:
                    line = requests.readline()
                    if not line.endswith(b"\n"):
                        break
                    self._request = json.loads(line)
                    self._asked.set()
        os._exit(0)

    def _reply(self, **news: Any) -> None:
        self._replies.write(json.dumps(news) + "\n")

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self._reply(warning=message)

    def _describe(self, error: BaseException) -> str:
        error = cause(error)
        return scrub(str(error) or type(error).__name__, self._search["uri"]).splitlines()[0][:300]


def main() -> None:
    Feeder(**json.loads(open(0, "rb", buffering=0, closefd=False).readline())).run()  # noqa: SIM115
    os._exit(0)


if __name__ == "__main__":
    main()
