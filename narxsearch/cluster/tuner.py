"""The sweep's jobs as Tune trials, through Tune's public API: a `Tuner` with a searcher and a callback."""

import pickle
import tempfile
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import ray
from ray import tune

from narxsearch.cluster.jobs import POLL_SECONDS, Event, Job, WorkerFailure, worker_failure
from narxsearch.cluster.placement import NEEDS
from narxsearch.cluster.worker import Worker
from narxsearch.environment import environment
from narxsearch.errors import SearchFailed
from narxsearch.evaluation.candidate import Candidate
from narxsearch.threads import started

TUNE_SETTINGS = {
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",  # A pending trial is a worker that waits for a node.
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",  # The journal is all that a resumed search needs.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "RAY_AIR_NEW_OUTPUT": "0",  # The new output prints every result, whatever `verbose` says.
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}


class Opaque:
    """Holds values that Tune is not to copy or walk."""

    def __init__(self, **contents: Any) -> None:
        vars(self).update(contents)

    def __deepcopy__(self, _: Any) -> "Opaque":
        return self


def request(device: str) -> Any:
    return tune.PlacementGroupFactory([NEEDS[device]])


class WorkerTrainable(tune.Trainable):
    """A Tune actor that holds a `Worker` for `config["device"]`."""

    def setup(self, config: dict[str, Any]) -> None:
        self.worker = Worker(ray.get(config["problem"].reference), config["device"])

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> Any:
        return request(config["device"])


class Trial(WorkerTrainable):
    """A trial that reports its actor as ready, is then given a candidate, and ends with the outcome.

    Tune fixes a config before the trial has a place to run. A candidate in it would wait there for a node.
    """

    _candidate: Candidate | None = None

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        return True

    def begin(self, candidate: Candidate) -> None:
        self._candidate = candidate

    def step(self) -> dict[str, Any]:
        candidate, self._candidate = self._candidate, None
        if candidate:
            return {"outcome": pickle.dumps(self.worker.run(candidate)), "done": True}
        time.sleep(POLL_SECONDS if self.iteration else 0)
        return {"ready": Opaque(actor=ray.get_runtime_context().current_actor)}


class _Closed(Exception):
    """Ends `Tuner.fit`."""


class _Stateless:
    def __getstate__(self) -> dict[str, Any]:
        """Tune saves its searcher and callbacks, to no use here."""
        return {}


class _Searcher(_Stateless, tune.search.Searcher):
    def __init__(self, workers: "TunerWorkers") -> None:
        super().__init__()
        self._workers = workers

    def suggest(self, trial_id: str) -> dict[str, Any] | None:
        return self._workers.next_config()

    def on_trial_complete(self, *_: Any, **__: Any) -> None:
        """The queue tells Optuna."""

    def save(self, checkpoint_path: str) -> None:
        """There is nothing to save."""


class TunerWorkers(_Stateless, tune.Callback):
    """Each worker is a chain of Tune trials on one reused actor.

    `Tuner.fit` blocks, so it has a thread. That thread runs only while `poll` waits for it, so no state needs a lock.
    """

    def __init__(self, problem: Any) -> None:
        """`problem` is a reference into Ray's object store."""
        self._problem = Opaque(reference=problem)
        self._count: Counter[str] = Counter()
        self._unsuggested: list[str] = []  # The devices of the workers that need a next trial.
        self._idle: dict[str, dict[str, Any]] = {device: {} for device in NEEDS}  # Actors, by trial id.
        self._busy: dict[str, tuple[Job, Any]] = {}
        self._abandoned: set[str] = set()
        self._events: list[Event] = []
        self._fit: Future[None] | None = None
        self._closed = self._has_run = False
        self._tunes_turn, self._our_turn = threading.Semaphore(0), threading.Semaphore(0)

    def count(self, device: str) -> int:
        return self._count[device]

    def has_idle(self, device: str) -> bool:
        return bool(self._idle[device])

    def add(self, device: str) -> None:
        self._count[device] += 1
        self._unsuggested.append(device)

    def start(self, job: Job) -> None:
        trial_id, actor = self._idle[job.candidate.settings.device].popitem()
        self._busy[trial_id] = job, actor
        actor.begin.remote(job.candidate)

    def abandon(self, job: Job) -> None:
        trial_id = next(trial_id for trial_id, (held, _) in self._busy.items() if held is job)
        self._abandoned.add(trial_id)
        ray.kill(self._busy.pop(trial_id)[1])

    def poll(self) -> list[Event]:
        if self._fit:
            self._tunes_turn.release()
            self._our_turn.acquire()
        else:
            # Tune has read its settings, and given its warnings about them, by the end of its first step.
            with environment(TUNE_SETTINGS), warnings.catch_warnings(action="ignore"):
                self._fit = started(self._run_tuner)
                self._fit.add_done_callback(lambda _: self._our_turn.release())
                self._our_turn.acquire()
        if self._fit.done():
            self._recover(self._fit.exception())
        events, self._events = self._events, []
        return events

    def close(self) -> None:
        self._closed = True
        self._kill_actors()
        if self._fit:
            self._tunes_turn.release()
            self._fit.exception()

    def _kill_actors(self) -> None:
        for actors in ([actor for _, actor in self._busy.values()], *(idle.values() for idle in self._idle.values())):
            for actor in actors:
                ray.kill(actor)

    def _recover(self, error: BaseException | None) -> None:
        """Count every worker as dead. Tune stops on errors that it does not expect, such as Ray's OutOfMemoryError."""
        if not self._has_run:
            raise SearchFailed(f"Ray Tune stopped: {error!r}") from error
        self._kill_actors()
        death = worker_failure(error) if error else WorkerFailure("Ray Tune stopped")
        self._events += [(job, death) for job, _ in self._busy.values()]
        every: list[Any] = [self._count, self._unsuggested, self._busy, self._abandoned, *self._idle.values()]
        for held in every:
            held.clear()
        self._fit, self._has_run = None, False

    # What follows runs on Tune's thread.

    def _run_tuner(self) -> None:
        settings = tune.TuneConfig(
            search_alg=_Searcher(self), num_samples=-1, reuse_actors=True, trial_dirname_creator=lambda t: t.trial_id
        )
        with tempfile.TemporaryDirectory(prefix="narx-tune-") as scratch:
            unsaved = tune.CheckpointConfig(checkpoint_at_end=False)
            output = tune.RunConfig(
                name="sweep", storage_path=scratch, checkpoint_config=unsaved, callbacks=[self], verbose=0
            )
            tune.Tuner(Trial, tune_config=settings, run_config=output).fit()

    def _hand_over(self) -> None:
        if not self._closed:
            self._our_turn.release()
            self._tunes_turn.acquire()

    def _hand_over_or_end(self) -> None:
        """Only between two of Tune's steps may an exception end it, or it would not give its resources back."""
        self._hand_over()
        if self._closed:
            raise _Closed

    def next_config(self) -> dict[str, Any] | None:
        while not self._count.total():  # Tune would wait for a trial, a second at a time.
            self._hand_over_or_end()
        return {"device": self._unsuggested.pop(), "problem": self._problem} if self._unsuggested else None

    def on_trial_result(self, iteration: int, trials: Any, trial: Any, result: dict[str, Any], **info: Any) -> None:
        outcome = result.pop("outcome", None)  # Tune keeps every trial's last result.
        if outcome and trial.trial_id in self._busy:
            self._events.append((self._busy.pop(trial.trial_id)[0], pickle.loads(outcome)))
        elif "ready" in result and trial.trial_id not in self._busy.keys() | self._abandoned:
            self._has_run = True
            self._idle[trial.config["device"]][trial.trial_id] = result["ready"].actor
            self._hand_over()  # A job that is given now reaches the actor before Tune's next step does.

    def on_trial_complete(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self._unsuggested.append(trial.config["device"])

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self._count[trial.config["device"]] -= 1
        self._idle[trial.config["device"]].pop(trial.trial_id, None)
        if trial.trial_id not in self._abandoned:
            job, _ = self._busy.pop(trial.trial_id, (None, None))
            said = Path(trial.error_file).read_text(errors="replace") if trial.error_file else "Tune gave no reason"
            self._events.append((job, worker_failure(RuntimeError(said))))

    def on_step_end(self, iteration: int, trials: Any, **info: Any) -> None:
        self._hand_over_or_end()
