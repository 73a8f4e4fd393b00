"""A shortcut for SQLite stores: trials are inserted by the batch, at a small part of the client's cost.

It depends on MLflow's tables, so it is used only on the versions in versions.py.
"""

import sqlite3
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from mlflow import MlflowClient

from narxsearch.tracking.entries import FRONT_TAG, PARENT_TAG, TRIAL_TAG, Point, TrialRun
from narxsearch.tracking.sqlite_file import connect
from narxsearch.tracking.store import Child, Store

CHILDREN = """
    SELECT trial.value, runs.run_uuid, runs.status != 'RUNNING' OR runs.lifecycle_stage != 'active', front.value
    FROM tags parent
    JOIN runs ON runs.run_uuid = parent.run_uuid
    JOIN tags trial ON trial.run_uuid = parent.run_uuid AND trial.key = ?
    LEFT JOIN tags front ON front.run_uuid = parent.run_uuid AND front.key = ?
    WHERE parent.key = ? AND parent.value = ?
"""
RUN_COLUMNS = (
    "run_uuid, experiment_id, name, status, start_time, end_time, artifact_uri, "
    "lifecycle_stage, user_id, source_type, source_name, entry_point_name, source_version"
)
TEXT_COLUMNS = "run_uuid, key, value"
METRIC_COLUMNS = "run_uuid, key, value, step, timestamp, is_nan"


class SqliteStore(Store):
    def __init__(self, client: MlflowClient, path: Path) -> None:
        super().__init__(client)
        self._path = path

    def children(self, experiment_id: str, parent_id: str) -> dict[int, Child]:
        with closing(connect(self._path)) as connection:
            rows = connection.execute(CHILDREN, [TRIAL_TAG, FRONT_TAG, PARENT_TAG, parent_id]).fetchall()
        return {int(number): Child(run_id, bool(whole), bool(front)) for number, run_id, whole, front in rows}

    def log_trials(self, experiment_id: str, trials: Sequence[TrialRun], children: dict[int, Child]) -> Iterator[None]:
        # A server on this file may have been left with half a trial.
        yield from super().log_trials(experiment_id, [trial for trial in trials if trial.number in children], children)
        new = {uuid.uuid4().hex: trial for trial in trials if trial.number not in children}
        if not new:
            return
        with closing(connect(self._path)) as connection, connection:
            query = "SELECT rtrim(artifact_location, '/') FROM experiments WHERE experiment_id = ?"
            (location,) = connection.execute(query, [int(experiment_id)]).fetchone()
            for run_id, trial in new.items():
                _insert_trial(connection, run_id, trial, int(experiment_id), location)
        children.update({trial.number: Child(run_id) for run_id, trial in new.items()})
        yield


def _insert_trial(connection: sqlite3.Connection, run_id: str, trial: TrialRun, experiment: int, location: str) -> None:
    def insert(table: str, columns: str, rows: Sequence[tuple[Any, ...]]) -> None:
        marks = ", ".join("?" for _ in columns.split(","))
        connection.executemany(f"INSERT INTO {table} ({columns}) VALUES ({marks})", [(run_id, *row) for row in rows])

    def metric_row(point: Point) -> tuple[Any, ...]:
        return point.key, point.value, point.step, point.timestamp, False

    run = (experiment, trial.name, trial.status, trial.start_ms, trial.end_ms, f"{location}/{run_id}/artifacts")
    insert("runs", RUN_COLUMNS, [(*run, "active", "unknown", "UNKNOWN", "", "", "")])
    insert("tags", TEXT_COLUMNS, list(trial.tags.items()))
    insert("params", TEXT_COLUMNS, list(trial.params.items()))
    insert("metrics", METRIC_COLUMNS, [metric_row(point) for point in trial.metrics])
    insert("latest_metrics", METRIC_COLUMNS, list({point.key: metric_row(point) for point in trial.metrics}.values()))
