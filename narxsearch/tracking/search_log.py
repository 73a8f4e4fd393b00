"""One search in an MLflow store. Every step can be repeated, so a log broken off anywhere can be completed."""

import json
import logging
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from mlflow.entities import Dataset, DatasetInput, InputTag
from mlflow.exceptions import MlflowException

from narxsearch.tracking import entries
from narxsearch.tracking.client import open_client
from narxsearch.tracking.entries import FRONT_TAG, KIND_TAG, SEARCH_TAG, Point
from narxsearch.tracking.sqlite_file import artifacts_uri
from narxsearch.tracking.sqlite_store import SqliteStore
from narxsearch.tracking.store import Store
from narxsearch.tracking.trial_runs import TrialRun
from narxsearch.tracking.uri import ARTIFACTS_FOLDER, is_database, sqlite_path
from narxsearch.tracking.versions import is_tested

logger = logging.getLogger("narxsearch")

# The variable from which `mlflow server` takes the same setting.
ARTIFACT_ROOT = "MLFLOW_DEFAULT_ARTIFACT_ROOT"
DIGEST_LENGTH = 16  # MLflow takes up to 36 characters, and shows them beside the name.


class SearchLog:
    def __init__(
        self,
        uri: str,
        experiment: str,
        search_id: str,
        name: str,
        params: Mapping[str, Any],
        tags: Mapping[str, Any],
        data: Mapping[str, Any] | None = None,
        warn: Callable[[str], None] = logger.warning,
        reopen: bool = True,
    ) -> None:
        """Find the search's parent run, or make it, and learn which trials it has.

        `data` has the data set's name, digest, files and rows. `reopen` marks the run as running.
        """
        path, self.client = sqlite_path(uri), open_client(uri, warn)
        self._store = SqliteStore(self.client, path) if path and is_tested() else Store(self.client)
        experiment = entries.text(experiment, entries.LONGEST_NAME)
        self.experiment_id = self._store.experiment_id(experiment, artifact_location(uri))
        self._search_id = search_id
        found = self.client.search_runs(
            [self.experiment_id], f"tags.{KIND_TAG} = 'search' AND tags.{SEARCH_TAG} = '{search_id}'", max_results=1
        )
        own_tags = {KIND_TAG: "search", SEARCH_TAG: search_id}
        if found:
            parent = found[0]
            if reopen:
                self.client.update_run(parent.info.run_id, status="RUNNING")
        else:
            run_name = entries.text(name, entries.LONGEST_NAME)
            parent = self.client.create_run(self.experiment_id, tags=own_tags, run_name=run_name)
        self.run_id: str = parent.info.run_id
        self._artifact_uri: str = parent.info.artifact_uri
        location = urlsplit(self._artifact_uri)
        if not path and location.scheme in ("", "file") and not os.environ.get(ARTIFACT_ROOT):
            warn(
                f"MLflow keeps this search's report and models on this machine, in {unquote(location.path)}. "
                f"To share them, use a server that serves artifacts, or a new --experiment with {ARTIFACT_ROOT} set."
            )
        self._children = self._store.children(self.experiment_id, self.run_id) if found else {}
        self._clock_ms: int = parent.info.start_time
        self._last_steps: dict[str, int] = {}
        self._trials: dict[int, TrialRun] = {}
        self._scores: dict[int, tuple[float, float]] = {}  # each scored trial's latest error and size
        self._best: int | None = None

        # A parameter cannot change, so what a resumed search does differently becomes a tag.
        wanted, logged = entries.texts(params), parent.data.params
        changed = {f"resumed.{key}": value for key, value in wanted.items() if logged.get(key, value) != value}
        new = {key: value for key, value in wanted.items() if key not in logged}
        self._store.log(self.run_id, params=new, tags=entries.texts(tags) | changed | own_tags)
        if data and not (parent.inputs and parent.inputs.dataset_inputs):
            self.client.log_inputs(self.run_id, [_dataset_input(**data)])

    def add(self, records: Sequence[Mapping[str, Any]]) -> Iterator[None]:
        """Log what is missing of the journal's next records. Yields as it makes progress."""
        behind, points = {}, []
        for record in records:
            if record.get("kind") == "trial":
                trial = self._follow(record)
                points += self._best_points() if self._changes_best(record) else []
                child = self._children.get(trial.number)
                if child is None or child.end_ms < trial.end_ms:
                    behind[trial.number] = trial
                else:
                    trial.metrics.clear()
            elif record.get("kind") == "generation":
                # Timed by the journal, so that a point logged again is the same point.
                for key, value in entries.numbers(record["metrics"]).items():
                    points.append(Point(key, value, self._clock_ms, record["step"]))
                    self._last_steps[key] = max(record["step"], self._last_steps.get(key, 0))
        yield from self._store.log_trials(self.experiment_id, list(behind.values()), self._children)
        for trial in behind.values():
            trial.metrics.clear()
        self._store.log_metrics(self.run_id, points)

    def summarise(self, metrics: Mapping[str, Any], tags: Mapping[str, Any]) -> None:
        """Log the final metrics and tags, and draw the best trial's error on to the last trial."""
        now = int(1000 * time.time())
        # The UI shows the value at the highest step.
        final = [Point(key, x, now, self._last_steps.get(key, 0)) for key, x in entries.numbers(metrics).items()]
        self._store.log(self.run_id, metrics=final + self._best_points(), tags=entries.texts(tags))

    def mark_front(self, front: set[int]) -> None:
        """Tag the trials with these numbers, and no others, as on the front."""
        for number, child in self._children.items():
            if child.on_front != (number in front):
                try:
                    if child.on_front:
                        self.client.delete_tag(child.run_id, FRONT_TAG)
                    else:
                        self.client.set_tag(child.run_id, FRONT_TAG, "true", synchronous=True)
                except MlflowException:
                    if self.client.get_run(child.run_id).info.lifecycle_stage == "active":
                        raise
                child.on_front = number in front

    def attach(self, path: Path) -> None:
        """Upload a file or folder to the parent run."""
        if path.is_dir():
            if is_tested() and self.client.list_artifacts(self.run_id, path.name):
                self._delete_artifacts(path.name)
            self.client.log_artifacts(self.run_id, str(path), path.name)
        elif path.exists():
            self.client.log_artifact(self.run_id, str(path))

    def end(self, status: str) -> None:
        self.client.set_terminated(self.run_id, status)

    def _follow(self, record: Mapping[str, Any]) -> TrialRun:
        """Add the record to its trial's run, and move the search's clock to its end."""
        earlier = self._trials.get(record["trial"])
        trial = self._trials[record["trial"]] = earlier or TrialRun.begin(record, self.run_id, self._search_id)
        trial.add(record)
        # A continued trial adds no step to the search's curves, and within a step the UI shows the latest point.
        self._clock_ms = max(trial.end_ms, self._clock_ms + 1) if earlier else trial.end_ms
        return trial

    def _changes_best(self, record: Mapping[str, Any]) -> bool:
        """Note the trial's latest score, and return whether that of the best trial is now another."""
        number, before = record["trial"], self._best_scores()
        self._scores.pop(number, None)
        if entries.numbers({"error": record.get("validation_error")}):
            self._scores[number] = record["validation_error"], record.get("weights") or 0
        rivals = [n for n in (self._scores if number == self._best else (self._best, number)) if n in self._scores]
        self._best = min(rivals, key=lambda rival: self._scores[rival][0], default=None)
        return self._best_scores() != before

    def _best_scores(self) -> tuple[float, ...]:
        return () if self._best is None else self._scores[self._best]

    def _best_points(self) -> list[Point]:
        scores = zip(("best_trial_validation_error", "best_trial_weights"), self._best_scores(), strict=False)
        return [Point(key, float(value), self._clock_ms, len(self._trials)) for key, value in scores]

    def _delete_artifacts(self, name: str) -> None:
        """Delete a folder that an earlier part of the search left. MLflow's public API cannot."""
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        with suppress(MlflowException, NotImplementedError):
            get_artifact_repository(self._artifact_uri, self.client.tracking_uri).delete_artifacts(name)


def _dataset_input(name: str, digest: str, files: Sequence[str], rows: int) -> DatasetInput:
    kind, source = ("local", json.dumps({"uri": files[0]})) if files else ("code", '{"tags": {}}')
    name, profile = entries.text(name, entries.LONGEST_NAME), json.dumps({"num_rows": rows})
    dataset = Dataset(name, digest[:DIGEST_LENGTH], kind, source, profile=profile)
    return DatasetInput(dataset, [InputTag("mlflow.data.context", "training")])


def artifact_location(uri: str) -> str | None:
    """Return where a new experiment keeps its files; None where a server decides."""
    if path := sqlite_path(uri):
        return artifacts_uri(path)
    if is_database(uri):
        return os.environ.get(ARTIFACT_ROOT) or Path(ARTIFACTS_FOLDER).absolute().as_uri()
    return None
