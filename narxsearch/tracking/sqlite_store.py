"""A shortcut for SQLite stores: trials are inserted by the batch, at a small part of the client's cost.

It depends on MLflow's tables, so it is used only on the versions in versions.py.
"""

import sqlite3
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from mlflow import MlflowClient

from narxsearch.tracking.entries import FRONT_TAG, PARENT_TAG, TRIAL_TAG, Point
from narxsearch.tracking.sqlite_file import connect
from narxsearch.tracking.store import Child, Store
from narxsearch.tracking.trial_runs import TrialRun

CHILDREN = """
    SELECT trial.value, runs.run_uuid, runs.end_time, runs.lifecycle_stage, front.value IS NOT NULL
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
METRIC_COLUMNS = "run_uuid, key, value, timestamp, step, is_nan"


class SqliteStore(Store):
    def __init__(self, client: MlflowClient, path: Path) -> None:
        super().__init__(client)
        self._path = path

    def children(self, experiment_id: str, parent_id: str) -> dict[int, Child]:
        with closing(connect(self._path)) as connection:
            rows = connection.execute(CHILDREN, [TRIAL_TAG, FRONT_TAG, PARENT_TAG, parent_id]).fetchall()
        return {int(number): Child.found(run_id, end, stage, bool(front)) for number, run_id, end, stage, front in rows}

    def log_trials(self, experiment_id: str, trials: Sequence[TrialRun], children: dict[int, Child]) -> Iterator[None]:
        if not trials:
            return
        runs = [(children.get(trial.number) or Child(uuid.uuid4().hex), trial) for trial in trials]
        with closing(connect(self._path)) as connection, connection:
            query = "SELECT rtrim(artifact_location, '/') FROM experiments WHERE experiment_id = ?"
            (location,) = connection.execute(query, [int(experiment_id)]).fetchone()
            for child, trial in runs:
                _write_trial(connection, child.run_id, trial, int(experiment_id), location)
        for child, trial in runs:
            child.end_ms, children[trial.number] = trial.end_ms, child
        yield

    def log_metrics(self, run_id: str, points: Sequence[Point]) -> None:
        if points:
            with closing(connect(self._path)) as connection, connection:
                _write_metrics(connection, run_id, points)


def _write_trial(connection: sqlite3.Connection, run_id: str, trial: TrialRun, experiment: int, location: str) -> None:
    """Insert the trial's run, or bring it up to date, as MLflow's client would."""
    run = (experiment, trial.name, trial.status, trial.start_ms, trial.end_ms, f"{location}/{run_id}/artifacts")
    insert = partial(_insert, connection, run_id)
    rows = [(*run, "active", "unknown", "UNKNOWN", "", "", "")]
    insert("runs", RUN_COLUMNS, rows, _update("run_uuid", "name", "status", "end_time"))
    insert("tags", TEXT_COLUMNS, trial.tags.items(), _update("key, run_uuid", "value"))
    insert("params", TEXT_COLUMNS, trial.params.items())
    _write_metrics(connection, run_id, trial.metrics)


def _write_metrics(connection: sqlite3.Connection, run_id: str, points: Sequence[Point]) -> None:
    ordered = sorted(points, key=lambda point: (point.step, point.timestamp, point.value))
    latest = {point.key: (*point, False) for point in ordered}.values()
    update = _update("key, run_uuid", "value", "timestamp", "step")
    if_later = "WHERE (excluded.step, excluded.timestamp, excluded.value) > (step, timestamp, value)"
    _insert(connection, run_id, "metrics", METRIC_COLUMNS, [(*point, False) for point in points])
    _insert(connection, run_id, "latest_metrics", METRIC_COLUMNS, latest, f"{update} {if_later}")


def _insert(
    connection: sqlite3.Connection,
    run_id: str,
    table: str,
    columns: str,
    rows: Iterable[tuple[Any, ...]],
    on_conflict: str = "DO NOTHING",
) -> None:
    marks = ", ".join("?" * len(columns.split(",")))
    statement = f"INSERT INTO {table} ({columns}) VALUES ({marks}) ON CONFLICT {on_conflict}"
    connection.executemany(statement, [(run_id, *row) for row in rows])


def _update(key: str, *columns: str) -> str:
    return f"({key}) DO UPDATE SET " + ", ".join(f"{column} = excluded.{column}" for column in columns)
