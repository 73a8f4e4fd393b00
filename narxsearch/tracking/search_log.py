"""One search in an MLflow store. Every step can be repeated, so a log broken off anywhere can be completed."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlflow.entities import Metric
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from narxsearch.tracking import entries
from narxsearch.tracking.entries import FRONT_TAG, KIND_TAG, SEARCH_TAG
from narxsearch.tracking.sqlite_store import SqliteStore
from narxsearch.tracking.store import Store
from narxsearch.tracking.uri import sqlite_path


class SearchLog:
    def __init__(
        self, uri: str, experiment: str, search_id: str, name: str, params: Mapping[str, Any], tags: Mapping[str, Any]
    ) -> None:
        """Open the search's parent run, or make it, and learn which trials it has."""
        path = sqlite_path(uri)
        self._store = SqliteStore(uri, path) if path else Store(uri)
        self.client = self._store.client
        self.experiment_id = self._store.experiment_id(entries.text(experiment, entries.LONGEST_NAME))
        self._search_id = search_id
        found = self.client.search_runs(
            [self.experiment_id], f"tags.{KIND_TAG} = 'search' AND tags.{SEARCH_TAG} = '{search_id}'", max_results=1
        )
        own_tags = {KIND_TAG: "search", SEARCH_TAG: search_id}
        if found:
            parent = found[0]
            self.client.update_run(parent.info.run_id, status="RUNNING")
        else:
            run_name = entries.text(name, entries.LONGEST_NAME)
            parent = self.client.create_run(self.experiment_id, tags=own_tags, run_name=run_name)
        self.run_id: str = parent.info.run_id
        self._artifact_uri: str = parent.info.artifact_uri
        self._children = self._store.children(self.experiment_id, self.run_id) if found else {}
        self._clock_ms: int = parent.info.start_time
        self._last_steps: dict[str, int] = {}

        # A parameter cannot change, so what a resumed search does differently becomes a tag.
        wanted, logged = entries.texts(params), parent.data.params
        changed = {f"resumed.{key}": value for key, value in wanted.items() if logged.get(key, value) != value}
        new = {key: value for key, value in wanted.items() if key not in logged}
        self._store.log(self.run_id, params=new, tags=entries.texts(tags) | changed | own_tags)

    def add(self, records: Sequence[Mapping[str, Any]]) -> Iterator[None]:
        """Log what is missing of the journal's next records. Yields as it makes progress."""
        trials, points = {}, []
        for record in records:
            if record.get("kind") == "trial":
                self._clock_ms = entries.end_ms(record)
                child = self._children.get(record["trial"])
                if child is None or not child.whole:
                    trials[record["trial"]] = entries.trial_run(record, self.run_id, self._search_id)
            elif record.get("kind") == "generation":
                # Timed by the journal, so that a point logged again is the same point.
                for key, value in entries.numbers(record["metrics"]).items():
                    points.append(Metric(key, value, self._clock_ms, record["step"]))
                    self._last_steps[key] = max(record["step"], self._last_steps.get(key, 0))
        yield from self._store.log_trials(self.experiment_id, list(trials.values()), self._children)
        self._store.log(self.run_id, metrics=points)

    def summarise(self, metrics: Mapping[str, Any], tags: Mapping[str, Any]) -> None:
        now = int(1000 * time.time())
        # The UI shows the value at the highest step.
        final = [Metric(key, x, now, self._last_steps.get(key, 0)) for key, x in entries.numbers(metrics).items()]
        self._store.log(self.run_id, metrics=final, tags=entries.texts(tags))

    def mark_front(self, front: set[int]) -> None:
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

    def attach(self, path: Path) -> None:
        if path.is_dir():
            # What an earlier close left there goes, in the artifact stores that can delete.
            if self.client.list_artifacts(self.run_id, path.name):
                with suppress(MlflowException, NotImplementedError):
                    get_artifact_repository(self._artifact_uri, self.client.tracking_uri).delete_artifacts(path.name)
            self.client.log_artifacts(self.run_id, str(path), path.name)
        elif path.exists():
            self.client.log_artifact(self.run_id, str(path))

    def end(self, status: str) -> None:
        self.client.set_terminated(self.run_id, status)
