"""An MLflow store, through MLflow's client."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag, ViewType
from mlflow.exceptions import MlflowException

from narxsearch.tracking.entries import FRONT_TAG, PARENT_TAG, TRIAL_TAG, Point
from narxsearch.tracking.trial_runs import TrialRun

# MLflow takes 100 parameters and 100 tags a request, and a million bytes in all.
TEXTS_A_BATCH = 40
METRICS_A_BATCH = 800


@dataclass
class Child:
    """A trial's run in the store. Its end time is written last, so it has every record that ended by then."""

    run_id: str
    end_ms: float = -math.inf
    on_front: bool = False

    @classmethod
    def found(cls, run_id: str, end_ms: int | None, lifecycle_stage: str, on_front: bool) -> "Child":
        """Describe a run that the store has. One that the user deleted lacks nothing, and so is not logged again."""
        end = math.inf if lifecycle_stage != "active" else -math.inf if end_ms is None else end_ms
        return cls(run_id, end, on_front)


class Store:
    def __init__(self, client: MlflowClient) -> None:
        self.client = client

    def experiment_id(self, name: str, artifact_location: str | None) -> str:
        """Find or make the experiment. A deleted one keeps its name, so its successor is numbered."""
        for copy in count(1):
            numbered = name if copy == 1 else f"{name} ({copy})"
            experiment = self.client.get_experiment_by_name(numbered)
            if experiment is None:
                try:
                    # The tag makes the UI open on runs rather than on traces.
                    kind = {"mlflow.experimentKind": "custom_model_development"}
                    return self.client.create_experiment(numbered, artifact_location, kind)
                except MlflowException:
                    experiment = self.client.get_experiment_by_name(numbered)  # Another search was quicker.
                    if experiment is None:
                        raise
            if experiment.lifecycle_stage == "active":
                break
        return experiment.experiment_id

    def children(self, experiment_id: str, parent_id: str) -> dict[int, Child]:
        """Return the trials that the store has, by number."""
        children: dict[int, Child] = {}
        for run in self._search(experiment_id, f"tags.`{PARENT_TAG}` = '{parent_id}'"):
            number, active = run.data.tags.get(TRIAL_TAG, ""), run.info.lifecycle_stage == "active"
            if number.isdecimal():
                child = Child.found(
                    run.info.run_id, run.info.end_time, run.info.lifecycle_stage, FRONT_TAG in run.data.tags
                )
                earlier = children.setdefault(int(number), child)
                if earlier is not child:  # The server carried out a request that had timed out.
                    kept, spare = (child, earlier) if active and run.info.end_time is not None else (earlier, child)
                    children[int(number)] = kept
                    if spare.end_ms < 0:
                        self.client.delete_run(spare.run_id)
        return children

    def log_trials(self, experiment_id: str, trials: Sequence[TrialRun], children: dict[int, Child]) -> Iterator[None]:
        """Log each trial, or the rest of it, and enter it in `children`. Yields as it makes progress."""
        for trial in trials:
            tags = trial.tags
            if trial.number not in children:
                run = self.client.create_run(experiment_id, trial.start_ms, tags, trial.name)
                children[trial.number], tags = Child(run.info.run_id), {}
            child = children[trial.number]
            # MLflow ignores a parameter or metric that it already has, timestamp and all. A tag renames the run.
            self.log(child.run_id, trial.params, trial.metrics, tags)
            self.client.set_terminated(child.run_id, trial.status, trial.end_ms)
            child.end_ms = trial.end_ms
            yield

    def log_metrics(self, run_id: str, points: Sequence[Point]) -> None:
        self.log(run_id, metrics=points)

    def log(
        self,
        run_id: str,
        params: Mapping[str, str] | None = None,
        metrics: Sequence[Point] = (),
        tags: Mapping[str, str] | None = None,
    ) -> None:
        all_metrics = [Metric(*point) for point in metrics]
        all_params = [Param(*pair) for pair in (params or {}).items()]
        all_tags = [RunTag(*pair) for pair in (tags or {}).items()]
        for batch in count():
            texts = slice(batch * TEXTS_A_BATCH, (batch + 1) * TEXTS_A_BATCH)
            points = slice(batch * METRICS_A_BATCH, (batch + 1) * METRICS_A_BATCH)
            parts = all_metrics[points], all_params[texts], all_tags[texts]
            if not any(parts):
                return
            self.client.log_batch(run_id, *parts, synchronous=True)

    def _search(self, experiment_id: str, condition: str) -> Iterator[Run]:
        token = None
        while True:
            page = self.client.search_runs([experiment_id], condition, ViewType.ALL, 500, page_token=token)
            yield from page
            if not (token := page.token):
                return
