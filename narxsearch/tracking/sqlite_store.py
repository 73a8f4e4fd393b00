"""A SQLite store. Trials go in by the batch, in one transaction, at a small part of the client's cost."""

import os
import sqlite3
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import mlflow
import sqlalchemy
from mlflow.store.tracking.dbmodels.models import SqlLatestMetric, SqlMetric, SqlParam, SqlRun, SqlTag
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

from narxsearch.files import write_whole
from narxsearch.tracking.entries import FRONT_TAG, PARENT_TAG, TRIAL_TAG, TrialRun
from narxsearch.tracking.store import Child, Store
from narxsearch.tracking.uri import ARTIFACTS_FOLDER, uri_of_file

BUSY_SECONDS = 20

CHILDREN = sqlalchemy.text("""
    SELECT trial.value, runs.run_uuid, runs.status != 'RUNNING' OR runs.lifecycle_stage != 'active', front.value
    FROM tags parent
    JOIN runs ON runs.run_uuid = parent.run_uuid
    JOIN tags trial ON trial.run_uuid = parent.run_uuid AND trial.key = :trial_tag
    LEFT JOIN tags front ON front.run_uuid = parent.run_uuid AND front.key = :front_tag
    WHERE parent.key = :parent_tag AND parent.value = :parent_id
""").bindparams(trial_tag=TRIAL_TAG, front_tag=FRONT_TAG, parent_tag=PARENT_TAG)


class SqliteStore(Store):
    def __init__(self, uri: str, path: Path) -> None:
        self._artifacts = (path.parent / ARTIFACTS_FOLDER).as_uri()
        if not path.exists():
            _create(path, self._artifacts)
        super().__init__(uri)  # Refuses a store whose tables are not those of this MLflow.
        self._engine = sqlalchemy.create_engine(uri, connect_args={"timeout": BUSY_SECONDS})

    def experiment_id(self, name: str, artifact_location: str | None = None) -> str:
        return super().experiment_id(name, artifact_location or self._artifacts)

    def children(self, experiment_id: str, parent_id: str) -> dict[int, Child]:
        with self._engine.connect() as connection:
            rows = connection.execute(CHILDREN, {"parent_id": parent_id}).all()
        return {int(number): Child(run_id, bool(whole), bool(front)) for number, run_id, whole, front in rows}

    def log_trials(self, experiment_id: str, trials: Sequence[TrialRun], children: dict[int, Child]) -> Iterator[None]:
        # A server on this file may have been left with half a trial.
        yield from super().log_trials(experiment_id, [trial for trial in trials if trial.number in children], children)
        new = {uuid.uuid4().hex: trial for trial in trials if trial.number not in children}
        if not new:
            return
        location = self.client.get_experiment(experiment_id).artifact_location.rstrip("/")
        metrics = [
            {"run_uuid": run_id, "key": key, "value": value, "timestamp": trial.end_ms, "step": 0, "is_nan": False}
            for run_id, trial in new.items()
            for key, value in trial.metrics.items()
        ]
        rows = {
            SqlRun: [_run_row(run_id, trial, experiment_id, location) for run_id, trial in new.items()],
            SqlTag: [row for run_id, trial in new.items() for row in _text_rows(run_id, trial.tags)],
            SqlParam: [row for run_id, trial in new.items() for row in _text_rows(run_id, trial.params)],
            SqlMetric: metrics,
            SqlLatestMetric: metrics,
        }
        with self._engine.begin() as connection:
            for table, values in rows.items():
                if values:
                    connection.execute(table.__table__.insert(), values)
        children.update({trial.number: Child(run_id) for run_id, trial in new.items()})
        yield


def _run_row(run_id: str, trial: TrialRun, experiment_id: str, artifact_location: str) -> dict[str, Any]:
    return {
        "run_uuid": run_id,
        "experiment_id": int(experiment_id),
        "name": trial.name,
        "status": trial.status,
        "start_time": trial.start_ms,
        "end_time": trial.end_ms,
        "artifact_uri": f"{artifact_location}/{run_id}/artifacts",
        "lifecycle_stage": "active",
        "user_id": "unknown",
        "source_type": "UNKNOWN",
        **dict.fromkeys(("source_name", "entry_point_name", "source_version"), ""),
    }


def _text_rows(run_id: str, values: dict[str, str]) -> list[dict[str, str]]:
    return [{"run_uuid": run_id, "key": key, "value": value} for key, value in values.items()]


def _create(path: Path, artifacts: str) -> None:
    """Put a whole store in place at once: MLflow's own migrations survive neither a kill nor a rival."""
    path.parent.mkdir(parents=True, exist_ok=True)
    empty = _empty_store()
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        draft.write_bytes(empty)
        with closing(sqlite3.connect(draft)) as connection, connection:
            connection.execute("UPDATE experiments SET artifact_location = ?", [f"{artifacts}/0"])
        try:
            os.link(draft, path)  # Unlike a rename, it leaves a rival's store alone.
        except OSError:
            if not path.exists():  # A file system without links.
                draft.rename(path)
    finally:
        draft.unlink(missing_ok=True)


def _empty_store() -> bytes:
    """The migrations take seconds, so their result is cached."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "narxsearch")
    cached = cache / f"mlflow-{mlflow.__version__}.db"
    with suppress(OSError):
        return cached.read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "empty.db")
        SqlAlchemyStore(uri_of_file(path), folder).engine.dispose()
        empty = path.read_bytes()
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
        write_whole(cached, empty)
    return empty
