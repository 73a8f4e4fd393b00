"""The sweep's jobs as Tune trials, by stepping Tune's private controller. `tuner` is the public way.

This is used only on the versions of Ray that `shortcuts` lists.
"""

import pickle
import tempfile
import warnings
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import ray
from ray import tune
from ray.air.execution import FixedResourceManager
from ray.exceptions import RayActorError, RayTaskError
from ray.tune.execution.tune_controller import TuneController
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.search import SearchAlgorithm

from narxsearch.cluster.jobs import Event, Job, worker_failure
from narxsearch.cluster.placement import NEEDS
from narxsearch.cluster.tuner import Opaque, WorkerTrainable, request
from narxsearch.evaluation.candidate import Candidate, Outcome

PLENTY = 10**7


class Trial(WorkerTrainable):
    """A trial whose config holds its candidate, as bytes, since Tune copies and walks configs and results.

    An actor's first trial has no candidate. It only starts the worker, which may have to wait for a node.
    """

    def setup(self, config: dict[str, Any]) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._thread.submit(super().setup, config).result()
        self._outcome: Future[Outcome] | None = None

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        """Begin training, a round trip to the driver before Tune calls `step`."""
        self._outcome = self._thread.submit(self.worker.run, pickle.loads(new_config.pop("candidate").content))
        return True

    def step(self) -> dict[str, Any]:
        self.config.clear()  # It would go back with the result.
        return {"outcome": pickle.dumps(self._outcome and self._outcome.result()), "done": True}

    # The pool adopts these actors when the sweep is over, and calls these two.
    def ready(self) -> None:
        """Return once the worker has started."""

    def run(self, candidate: Candidate) -> Outcome:
        return self._thread.submit(self.worker.run, candidate).result()


class _TrialState(TuneTrial):
    """Spares the four remote calls a trial with which Tune looks up its class and its host."""

    def get_trainable_cls(self) -> type[Trial]:
        return Trial

    def set_ray_actor(self, ray_actor: Any) -> None:
        self.temporary_state.ray_actor = ray_actor


class _Suggestions(SearchAlgorithm):
    """Hands Tune the candidates that Optuna proposed, each when a worker is ready for it."""

    def __init__(self, experiment: Any) -> None:
        self._name, self._storage = experiment.run_identifier, experiment.storage
        self.configs: list[dict[str, Any]] = []

    def next_trial(self) -> Any:
        if not self.configs:
            return None
        settings = {"config": self.configs.pop(), "storage": self._storage, "stub": True}
        return _TrialState(self._name, trial_dirname_creator=lambda _: "trial", **settings)


class _Controller(TuneController):
    """Tune's event loop, changed for thousands of short trials.

    Under `tune.run` it would keep, scan and save every trial that it ever ran, end each actor that is idle for a
    moment, and cancel an actor that is starting whenever another is free, so that a late node never got work.
    """

    def __init__(self, **settings: Any) -> None:
        # Ray, not Tune, is to make an actor wait for room.
        room = dict.fromkeys(("CPU", "GPU"), PLENTY)
        super().__init__(reuse_actors=True, resource_manager_factory=lambda: FixedResourceManager(room), **settings)
        # Tune would give each actor a runtime environment, and so pass over the processes that Ray has started ahead.
        self._class_cache.get = lambda trainable: trainable
        self.update_max_pending_trials(PLENTY)
        for device in NEEDS:
            self._actor_cache.increase_max(request(device), by=PLENTY)
        task_failed = self._actor_manager._actor_task_failed

        def any_task_failed(tracked_actor_task: Any, exception: Exception) -> None:
            # Tune itself would crash on the others, such as Ray's OutOfMemoryError.
            known = isinstance(exception, RayActorError | RayTaskError)
            task_failed(tracked_actor_task, exception if known else RayActorError(error_msg=str(exception)))

        self._actor_manager._actor_task_failed = any_task_failed

    def begin_suggested(self) -> Any:
        self._update_trial_queue()
        self._maybe_add_actors()
        self._actor_manager._try_start_actors()
        return self._trials[-1]

    def abandon(self, trial: Any) -> None:
        """Ends the trial whether its actor hung in `reset_config` or in `step`."""
        if trial in self._staged_trials:
            self._unstage_trial_with_resources(trial)
        self._process_trial_failure(trial, TimeoutError("abandoned"))

    def forget(self, trial: Any) -> None:
        self._trials.remove(trial)
        for trials in (self._live_trials, self._stopped_trials, self._failed_trials, self._resetting_trials):
            trials.discard(trial)
        self._trials_to_cache.clear()

    def checkpoint(self, force: bool = False, wait: bool = False) -> None:
        """The journal is all that a resumed search needs."""

    def on_step_begin(self) -> None:
        """Tune would count the cluster's resources, and sleep for seconds if it has none yet."""

    def _maybe_update_trial_queue(self) -> None:
        """`begin_suggested` adds the trials."""

    def _maybe_reuse_cached_actor(self, trial: Any) -> bool:
        return "candidate" in trial.config and super()._maybe_reuse_cached_actor(trial)

    def _process_trial_failure(self, trial: Any, exception: Exception) -> None:
        trial.config["failure"] = worker_failure(exception)
        super()._process_trial_failure(trial, exception)

    def _remove_actor(self, tracked_actor: Any) -> None:
        self._actor_manager.remove_actor(tracked_actor, kill=True)

    def idle_actors(self, device: str) -> list[Any]:
        return self._actor_cache._cached_objects[request(device)]

    def handles(self) -> list[tuple[str, Any]]:
        """Every actor that has been asked for, with its device."""
        while self._actor_manager._try_kill_actor():
            pass
        live = self._actor_manager._live_actors_to_ray_actors_resources.values()
        return [("cuda" if "GPU" in taken.bundles[0] else "cpu", actor) for actor, taken in live]


class ControllerWorkers(tune.Callback):
    def __init__(self, problem: Any) -> None:
        """`problem` is a reference into Ray's object store."""
        self._problem = Opaque(reference=problem)
        self._jobs: dict[Any, Job | None] = {}
        self._count: Counter[str] = Counter()
        self._ended: list[Any] = []
        # Tune must be given a folder, but with no checkpoints it does not use it after this.
        with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory(prefix="narx-tune-") as scratch:
            experiment = tune.Experiment("sweep", Trial, storage_path=scratch)
            self._suggestions = _Suggestions(experiment)
            self._controller = _Controller(search_alg=self._suggestions, callbacks=[self], storage=experiment.storage)
        self._idle = {device: self._controller.idle_actors(device) for device in NEEDS}

    def count(self, device: str) -> int:
        return self._count[device]

    def has_idle(self, device: str) -> bool:
        return bool(self._idle[device])

    def add(self, device: str) -> None:
        self._count[device] += 1
        self._begin(None, device=device, problem=self._problem)

    def start(self, job: Job) -> None:
        self._begin(job, device=job.candidate.settings.device, candidate=Opaque(content=pickle.dumps(job.candidate)))

    def _begin(self, job: Job | None, **config: Any) -> None:
        self._suggestions.configs.append(config)
        self._jobs[self._controller.begin_suggested()] = job

    def abandon(self, job: Job) -> None:
        trial = next(trial for trial, held in self._jobs.items() if held is job)
        self._count[trial.config["device"]] -= 1
        self._controller.abandon(trial)
        del self._jobs[trial]

    def poll(self) -> list[Event]:
        self._controller.step()
        events: list[Event] = []
        while self._ended:
            trial = self._ended.pop()
            self._controller.forget(trial)
            if trial not in self._jobs:
                continue
            job = self._jobs.pop(trial)
            if death := trial.config.get("failure"):
                self._count[trial.config["device"]] -= 1
                events.append((job, death))
            elif job:
                events.append((job, pickle.loads(trial.last_result["outcome"])))
        return events

    def on_trial_complete(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self._ended.append(trial)

    on_trial_error = on_trial_complete

    def handles(self) -> list[tuple[str, Any]]:
        """The workers, for a pool to adopt."""
        return self._controller.handles()

    def close(self) -> None:
        for _, actor in self.handles():
            ray.kill(actor)
