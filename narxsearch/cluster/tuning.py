"""Ray Tune's side of the sweep: each job is a Tune trial, on actors that are reused."""

import logging
import pickle
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import ray
from ray import tune
from ray.tune.search import Searcher

from narxsearch.cluster.guard import environment
from narxsearch.cluster.jobs import Dispatch, Feed, Job
from narxsearch.cluster.placement import needs
from narxsearch.cluster.worker import Worker

# The journal is the record, so Tune need write nothing of its own.
TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
    "TUNE_MAX_PENDING_TRIALS_PG": "64",
    "TUNE_WARN_INSUFFICENT_RESOURCE_THRESHOLD_S": "1e9",
    "RAY_AIR_NEW_OUTPUT": "0",
}


class Trial(tune.Trainable):
    """Tune copies and prints configs and results, so the candidate and the report travel as bytes."""

    def setup(self, config: dict[str, Any]) -> None:
        self.worker = Worker(ray.get(config["problem"].reference))

    def step(self) -> dict[str, Any]:
        return {"report": pickle.dumps(self.worker.run(pickle.loads(self.config["job"].content))), "done": True}

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        return True

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> Any:
        return tune.PlacementGroupFactory([config["job"].needs])


class _Parcel:
    def __init__(self, **contents: Any) -> None:
        vars(self).update(contents)

    def __deepcopy__(self, _: Any) -> "_Parcel":
        return self


class _Trials:
    """The jobs that Tune holds, by its trial ids."""

    def __init__(self, feed: Feed, problem: Any, size: Callable[[], int]) -> None:
        self.dispatch, self.problem, self.size = Dispatch(feed), _Parcel(reference=problem), size
        self.jobs: dict[str, Job] = {}
        self.running: dict[str, tuple[Any, float]] = {}
        self.dry = False

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its stopper into a snapshot that nobody reads."""
        return {}


class _Suggestions(Searcher):
    def __init__(self, trials: _Trials) -> None:
        super().__init__()
        self._trials = trials

    def suggest(self, trial_id: str) -> Any:
        trials = self._trials
        if len(trials.jobs) >= trials.size():
            return None
        job = trials.dispatch.next()
        trials.dry = job is None
        if job is None:
            return None if trials.jobs else Searcher.FINISHED
        trials.jobs[trial_id] = job
        return {
            "job": _Parcel(content=pickle.dumps(job.candidate), needs=needs(job.candidate)),
            "problem": trials.problem,
        }

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """`_Watch` hears of it, with the error."""

    def save(self, checkpoint_path: str) -> None:
        """The journal is all that a resumed search needs."""


class _Watch(tune.Callback, tune.Stopper):
    def __init__(self, trials: _Trials) -> None:
        self._trials = trials

    def on_trial_start(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self._trials.running[trial.trial_id] = (trial, time.monotonic())

    def on_step_end(self, iteration: int, trials: Any, **info: Any) -> None:
        state = self._trials
        if state.running and not state.dry:
            state.dispatch.feed.think_ahead()
        for trial_id, (trial, began) in list(state.running.items()):
            if state.dispatch.feed.interrupted() or state.dispatch.expired(state.jobs[trial_id], began):
                del state.running[trial_id], state.jobs[trial_id]
                ray.kill(trial.temporary_state.ray_actor)

    def on_trial_complete(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self._trials.running.pop(trial.trial_id, None)
        if job := self._trials.jobs.pop(trial.trial_id, None):
            self._trials.dispatch.feed.done(job, pickle.loads(trial.last_result.pop("report")))

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        _, began = self._trials.running.pop(trial.trial_id, (None, time.monotonic()))
        if job := self._trials.jobs.pop(trial.trial_id, None):
            self._trials.dispatch.lost(job, began, str(trial.get_error()).strip().splitlines()[-1][:300])

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        feed = self._trials.dispatch.feed
        return not self._trials.running and (feed.interrupted() or feed.overdue())


def run_tune(feed: Feed, problem: Any, size: Callable[[], int]) -> None:
    """`problem` is a reference into Ray's object store, and `size()` the number of trials to hold at once."""
    trials = _Trials(feed, problem, size)
    watch = _Watch(trials)
    logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
    with tempfile.TemporaryDirectory(prefix="narx-tune-") as scratch, environment(TUNE_SETTINGS):
        with warnings.catch_warnings(action="ignore"):
            tune.run(
                Trial,
                search_alg=_Suggestions(trials),
                num_samples=-1,
                reuse_actors=True,
                callbacks=[watch],
                stop=watch,
                storage_path=scratch,
                verbose=0,
                raise_on_failed_trial=False,
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                trial_dirname_creator=lambda _: "trial",
            )
    trials.dispatch.give_up()
