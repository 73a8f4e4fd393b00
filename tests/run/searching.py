"""Data to search, and the `narxsearch` command as a process that a test can watch and harm."""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from narxsearch.tracking.journal import read_journal
from tests.tracking.helpers import children, is_alive, numbers, wait_for

TASK = ["plant.csv", "--target", "y", "--inputs", "u"]
# Sends a real signal as the first final fit begins, a moment too short to hit from outside.
SIGNAL_IN_FINAL_FITS = """
import os, signal
from narxsearch.selection import final_fits
refit, signals = final_fits.refit, [signal.{}]
def signalled(*args, **options):
    while signals:
        os.killpg(0, signals.pop())
    return refit(*args, **options)
final_fits.refit = signalled
"""
# Likewise as the kernel is loaded, before the first trial.
SIGNAL_BEFORE_TRIALS = """
import os, signal
from narxsearch.run import launch
load = launch.compile_kernel
launch.compile_kernel = lambda: (os.killpg(0, signal.{}), load())
"""
# Every trial then waits for a worker of Ray's, however few and short they are.
NO_TRIALS_IN_DRIVER = """
from narxsearch.run import launch
launch.DriverWorker = lambda _: None
"""


def plant(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    u, y = rng.normal(size=rows), np.zeros(rows)
    for row in range(2, rows):
        y[row] = 0.6 * y[row - 1] - 0.2 * y[row - 2] + np.tanh(1.5 * u[row - 1]) + 0.03 * rng.normal()
    return pd.DataFrame({"u": u, "y": y}).round(5)


def with_plant(folder):
    plant().to_csv(folder / "plant.csv", index=False)
    return folder


class Command(subprocess.Popen):
    def __init__(self, folder, *words, prelude="", **variables):
        self.folder, self.seen = folder, set()
        self._out, self._err = tempfile.TemporaryFile("w+"), tempfile.TemporaryFile("w+")  # noqa: SIM115
        # A shell starts a background job, as the tests may be, with Ctrl-C ignored.
        program = f"import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n{prelude}\n"
        program += "from narxsearch.cli.main import main\nraise SystemExit(main())"
        cache = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")  # Or the kernel is compiled anew.
        super().__init__(
            [sys.executable, "-c", program, *map(str, words)],
            cwd=folder,
            env=os.environ | {"XDG_CACHE_HOME": cache} | variables,
            stdout=self._out,
            stderr=self._err,
            start_new_session=True,
        )

    def descendants(self):
        found = []
        with suppress(psutil.Error):
            found = psutil.Process(self.pid).children(recursive=True)
        self.seen.update(found)
        return found

    def named(self, *starts):
        found = []
        for process in self.descendants():
            with suppress(psutil.Error):
                found += [process] * (is_alive(process) and " ".join(process.cmdline()).startswith(starts))
        return found

    def workers(self):
        return self.named("ray::Trial", "ray::Worker")

    def until(self, condition):
        def met():
            self.descendants()
            assert self.poll() is None, f"it ended too soon: {self.finish().err}"
            return condition()

        return wait_for(met)

    def until_ray_starts(self):
        self.until(lambda: any(process.name() == "gcs_server" for process in self.descendants() if is_alive(process)))

    def until_trials(self, count, out="run"):
        self.until(lambda: len(journal_trials(self.folder / out)) >= count)

    def signal_group(self, kind):
        os.killpg(self.pid, kind)

    def finish(self):
        wait_for(lambda: self.descendants() is None or self.poll() is not None, seconds=400)
        for name, file in (("out", self._out), ("err", self._err)):
            file.seek(0)
            setattr(self, name, file.read())
        return self

    def survivors(self):
        return [process for process in self.seen if is_alive(process)]


@contextmanager
def running(folder, *words, **options):
    command = Command(folder, *words, **options)
    try:
        yield command
    finally:
        if command.poll() is None:
            command.send_signal(signal.SIGKILL)
            command.wait()


def completed(folder, *words, status=0, **options):
    with running(folder, *words, **options) as command:
        assert command.finish().returncode == status, command.err
    return command


def journal_steps(out):
    return [record for record in read_journal(out / "journal.jsonl") if record["kind"] == "trial"]


def journal_trials(out):
    """Each trial after its last step."""
    return list({record["trial"]: record for record in journal_steps(out)}.values())


def outcomes(out):
    """Each trial, without where and when it ran."""
    trials = sorted(journal_trials(out), key=lambda record: record["trial"])
    return [{k: v for k, v in trial.items() if k not in ("host", "started", "seconds", "elapsed")} for trial in trials]


def logged(uri, run_id=None):
    """The status of a search's run in MLflow, by default the only search's, and its children's trial numbers."""
    from mlflow import MlflowClient

    client = MlflowClient(uri if isinstance(uri, str) else f"sqlite:///{uri}/mlflow.db")
    if run_id is None:
        experiment = client.get_experiment_by_name("narxsearch").experiment_id
        (run,) = (run for run in client.search_runs([experiment]) if "trial" not in run.data.tags)
        run_id = run.info.run_id
    return client.get_run(run_id).info.status, numbers(children(client, run_id))
