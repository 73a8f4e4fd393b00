"""Opening MLflow's client on a store."""

import shlex
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import mlflow
from mlflow import MlflowClient

from narxsearch.errors import SearchFailed
from narxsearch.tracking import sqlite_file
from narxsearch.tracking.uri import is_database, redact, sqlite_path


def open_client(uri: str, warn: Callable[[str], None]) -> MlflowClient:
    """Return a client of the store. A SQLite store is first made, upgraded or relocated, as it needs.

    Raises SearchFailed if its tables are those of another version of MLflow: asking again will not help.
    """
    path = sqlite_path(uri)
    if path and not path.exists():
        sqlite_file.create(path)
    try:
        client = _client(uri)
    except SearchFailed:
        if not (path and (backup := sqlite_file.upgrade(path))):
            raise
        warn(f"Upgraded {path} for MLflow {mlflow.__version__}. The store as it was is in {backup.name}.")
        client = _client(uri)
    if path:
        sqlite_file.relocate(path)
    return client


def _client(uri: str) -> MlflowClient:
    if is_database(uri):
        import sqlalchemy

        # MLflow would wait for a database for minutes, and say nothing.
        sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect().close()
    stray = Path("mlruns")
    was_there = stray.exists()
    try:
        return MlflowClient(uri)
    except Exception as error:
        if not any(words in str(error) for words in ("out-of-date database schema", "Can't locate revision")):
            raise
        raise SearchFailed(
            f"Its tables are not those of MLflow {mlflow.__version__}. If a newer MLflow wrote it, install that one. "
            f"If an older one did, back it up and run: mlflow db upgrade {shlex.quote(redact(uri))}"
        ) from error
    finally:
        if not was_there:
            with suppress(OSError):
                stray.rmdir()  # Older versions make it, for any database.
