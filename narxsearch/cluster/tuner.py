"""Jobs as the steps of Tune trials, through Tune's public API: a searcher, a scheduler and a callback."""

import math
import pickle
import tempfile
import threading
import time
import warnings
from collections import Counter
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any

import ray
from ray import tune

from narxsearch.cluster.jobs import POLL_SECONDS, Event, Job, WorkerFailure, worker_failure
from narxsearch.cluster.placement import NEEDS
from narxsearch.cluster.worker import Worker
from narxsearch.environment import environment
from narxsearch.errors import InputError, SearchFailed
from narxsearch.evaluation.candidate import Candidate
from narxsearch.search.spec import check_choice
from narxsearch.threads import started

TUNE_SETTINGS = {
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",  # A pending trial is a worker that waits for a node.
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",  # The journal is all that a resumed search needs.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "RAY_AIR_NEW_OUTPUT": "0",  # The new output prints every result, whatever `verbose` says.
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}
# What a user's scheduler may go by.
REPORTED = ("validation_error", "error")


def check_scheduler(scheduler: Any) -> None:
    """Raise InputError unless it is a Tune scheduler that only continues or stops trials, by their error."""
    pausing = (tune.schedulers.HyperBandScheduler, tune.schedulers.PopulationBasedTraining)
    if not isinstance(scheduler, tune.schedulers.TrialScheduler) or isinstance(scheduler, pausing):
        raise InputError(
            "scheduler takes a Tune scheduler that continues or stops trials, such as ASHAScheduler(), "
            f"not {type(scheduler).__name__}."
        )
    check_choice("The scheduler's metric", scheduler.metric or REPORTED[0], REPORTED)


class Opaque:
    """Holds values that Tune is not to copy or walk."""

    def __init__(self, **contents: Any) -> None:
        vars(self).update(contents)

    def __deepcopy__(self, _: Any) -> "Opaque":
        return self


class Trial(tune.Trainable):
    """An actor that holds a `Worker`. It reports as ready, is given a step to run, and reports its error and weights.

    Tune fixes a config before the trial has a place to run. A candidate in it would wait there for a node.
    """

    def setup(self, config: dict[str, Any]) -> None:
        self._worker = Worker(ray.get(config["problem"].reference), config["device"])
        self._report: dict[str, Any] = {}

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> Any:
        return tune.PlacementGroupFactory([NEEDS[config["device"]]])

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        return True

    def begin(self, candidate: Candidate) -> None:
        """Train at once, while Tune is still on its way to ask for the report."""
        outcome = self._worker.run(candidate)
        errors = dict.fromkeys(REPORTED, outcome.running_errors[-1] if outcome.running_errors else math.inf)
        # As bytes, since Tune copies and walks its results.
        self._report = {
            **errors,
            "score": outcome.score,
            "rung": candidate.rung,
            "seconds": outcome.seconds,
            "outcome": pickle.dumps(outcome),
        }

    def step(self) -> dict[str, Any]:
        report, self._report = self._report, {}
        time.sleep(POLL_SECONDS if self.iteration and not report else 0)
        return report or {"ready": Opaque(actor=ray.get_runtime_context().current_actor)}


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


class _Relay(_Stateless, tune.schedulers.FIFOScheduler):
    """Hands each report to the workers' owner, and returns their decision."""

    def __init__(self, workers: "TunerWorkers") -> None:
        super().__init__()
        self._workers = workers

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        return self.CONTINUE if self._workers.goes_on(tune_controller, trial, result) else self.STOP


class TunerWorkers(_Stateless, tune.Callback):
    """Each worker is an actor. Under a user's scheduler a Tune trial is one candidate's steps. Otherwise it takes any
    step, since our scheduler resumes a trial on whichever worker is free, and a new Tune trial costs 20 ms.

    `Tuner.fit` blocks, so it has a thread. That thread runs only while `poll` waits for it, so no state needs a lock.
    """

    def __init__(self, problem: Any, scheduler: Any = None) -> None:
        """`problem` is a reference into Ray's object store."""
        self._scheduler = scheduler
        self._tickets: dict[int, str] = {}  # The trials that the scheduler lets go on, by their jobs' ticket.
        self._seconds: dict[str, float] = {}  # Of the trials that it knows.
        if scheduler:
            scheduler.set_search_properties(None if scheduler.metric else REPORTED[0], None)
            scheduler.set_search_properties(None, "min")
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

    def idle(self, device: str) -> int:
        return len(self._idle[device])

    def add(self, device: str) -> None:
        self._count[device] += 1
        self._unsuggested.append(device)

    def start(self, job: Job) -> None:
        idle, own = self._idle[job.candidate.settings.device], self._tickets.pop(job.ticket, None)
        trial_id = min(idle, key=lambda trial_id: (trial_id != own, trial_id in self._seconds))
        self._busy[trial_id] = job, (actor := idle.pop(trial_id))
        actor.begin.remote(job.candidate)

    def abandon(self, job: Job) -> None:
        trial_id = next(trial_id for trial_id, (held, _) in self._busy.items() if held.ticket == job.ticket)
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
            search_alg=_Searcher(self),
            scheduler=_Relay(self),
            num_samples=-1,
            reuse_actors=True,
            trial_dirname_creator=lambda t: t.trial_id,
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

    def goes_on(self, controller: Any, trial: Any, result: dict[str, Any]) -> bool:
        """Take a trial's report, and return whether the trial is to stay for another step."""
        key = trial.trial_id
        if "outcome" in result and key in self._busy:
            (job, actor), outcome = self._busy.pop(key), pickle.loads(result.pop("outcome"))
            stays = not (self._scheduler and job.reports) or self._scheduled(controller, trial, job, result)
            self._events.append((job, outcome if stays else replace(outcome, last=True)))
            if not stays:
                return False
        elif "ready" in result and key not in self._busy.keys() | self._abandoned:
            self._has_run, actor = True, result["ready"].actor
        else:
            return True
        self._idle[trial.config["device"]][key] = actor
        self._hand_over()  # A job that is given now reaches the actor before Tune's next step does.
        return True

    def _scheduled(self, controller: Any, trial: Any, job: Job, result: dict[str, Any]) -> bool:
        """Whether the user's scheduler continues the trial. It sees steps of the sweep alone, counted by their rung."""
        scheduler, key = self._scheduler, trial.trial_id
        if key not in self._seconds:
            scheduler.on_trial_add(controller, trial)
        self._seconds[key] = self._seconds.get(key, 0.0) + result["seconds"]
        result |= {"training_iteration": result["rung"] + 1, "time_total_s": self._seconds[key]}
        gains = result["score"] < job.score_to_beat
        if scheduler.on_trial_result(controller, trial, result) == scheduler.CONTINUE and gains:
            self._tickets[job.ticket] = key
            return True
        scheduler.on_trial_complete(controller, trial, result)
        del self._seconds[key]
        return False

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
