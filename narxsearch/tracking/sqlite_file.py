"""A SQLite store as a file: making it, upgrading it, and mending its paths after it has moved."""

import fcntl
import os
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import chdir, closing, suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit

from narxsearch.files import write_whole
from narxsearch.tracking.entries import SEARCH_TAG
from narxsearch.tracking.uri import ARTIFACTS_FOLDER, uri_of_file

BUSY_SECONDS = 20
# Where MLflow keeps the absolute locations of files. It has no API to change them.
LOCATIONS = {
    "experiments": ("artifact_location",),
    "runs": ("artifact_uri",),
    "logged_models": ("artifact_location",),
    "model_versions": ("source", "storage_location"),
}
SEARCHES = """
    SELECT experiments.artifact_location, runs.run_uuid
    FROM experiments JOIN runs USING (experiment_id) JOIN tags USING (run_uuid)
    WHERE experiments.artifact_location GLOB ? AND experiments.artifact_location != ?
    AND tags.key = 'kind' AND tags.value = 'search'
    AND EXISTS (SELECT 1 FROM tags own WHERE own.run_uuid = runs.run_uuid AND own.key = ?)
"""


def connect(path: Path) -> sqlite3.Connection:
    """Open the store, which must exist."""
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", BUSY_SECONDS, uri=True)


def artifacts_uri(path: Path) -> str:
    """Return the URI of the folder beside the store that holds its files."""
    return (path.absolute().parent / ARTIFACTS_FOLDER).as_uri()


def create(path: Path) -> None:
    """Put a whole, empty store in place at once: MLflow's own migrations survive neither a kill nor a rival."""
    path.parent.mkdir(parents=True, exist_ok=True)
    empty = _empty_store()
    draft = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        draft.write_bytes(empty)
        with suppress(sqlite3.OperationalError), closing(connect(draft)) as connection, connection:
            connection.execute("UPDATE experiments SET artifact_location = ?", [f"{artifacts_uri(path)}/0"])
        try:
            os.link(draft, path)  # Unlike a rename, it leaves a rival's store alone.
        except OSError:
            if not path.exists():  # A file system without links.
                draft.rename(path)
    finally:
        draft.unlink(missing_ok=True)


def relocate(path: Path) -> None:
    """Point the store at the files beside it, if they were moved or copied here along with it."""
    new, folder = artifacts_uri(path), path.parent / ARTIFACTS_FOLDER
    # A store that is read-only, or whose tables differ, stays as it is.
    with suppress(sqlite3.OperationalError), closing(connect(path)) as connection, connection:
        searches = connection.execute(SEARCHES, [f"file:///*{ARTIFACTS_FOLDER}", new, SEARCH_TAG]).fetchall()
        for old in {location for location, _ in searches}:
            came_along = any((folder / run_id).exists() for location, run_id in searches if location == old)
            if came_along or not Path(unquote(urlsplit(old).path)).exists():
                for table, columns in LOCATIONS.items():
                    for column in columns:
                        connection.execute(
                            f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                            f"WHERE substr({column} || '/', 1, length(:old) + 1) = :old || '/'",
                            {"old": old, "new": new},
                        )


def upgrade(path: Path) -> Path | None:
    """Bring a store that `create` made to this MLflow's schema, and return the backup of what it was.

    Return None, and change nothing, if the store is someone else's or MLflow cannot upgrade it.
    """
    with closing(connect(path)) as store, tempfile.TemporaryDirectory() as scratch:
        default = store.execute("SELECT artifact_location FROM experiments WHERE experiment_id = 0").fetchone()
        if not default or not str(default[0]).endswith(f"/{ARTIFACTS_FOLDER}/0"):
            return None
        revision = _revision(store)
        backup, draft = path.with_name(f"{path.name}.{revision}.bak"), Path(scratch, "draft.db")
        with path.with_name(f".{path.name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if _revision(store) != revision:  # Another search was quicker.
                return backup
            # The migrations run on a copy, which a kill may spoil.
            _copy(store, draft)
            command = [sys.executable, "-m", "mlflow", "db", "upgrade", uri_of_file(draft)]
            if subprocess.run(command, capture_output=True, cwd=scratch).returncode:
                return None
            _copy(store, backup)
            with closing(connect(draft)) as upgraded:
                upgraded.backup(store)
    return backup


def _revision(connection: sqlite3.Connection) -> str:
    return "".join(filter(str.isalnum, connection.execute("SELECT version_num FROM alembic_version").fetchone()[0]))


def _copy(source: sqlite3.Connection, path: Path) -> None:
    with closing(sqlite3.connect(path)) as copy:
        source.backup(copy)


def _empty_store() -> bytes:
    """Return the content of an empty store. The migrations take seconds, so it is cached."""
    import mlflow

    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "narxsearch")
    cached = cache / f"mlflow-{mlflow.__version__}.db"
    with suppress(OSError):
        return cached.read_bytes()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # MLflow may make ./mlruns.
        path = Path(folder, "empty.db")
        mlflow.MlflowClient(uri_of_file(path)).search_experiments()
        empty = path.read_bytes()
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
        write_whole(cached, empty)
    return empty
