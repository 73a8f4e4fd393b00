"""A run's folder: claiming it, and what it keeps so that the search can be resumed."""

import fcntl
import io
import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from narxsearch.errors import InputError
from narxsearch.files import write_whole
from narxsearch.reading.times.clock import Clock
from narxsearch.search.dataset import RUN_VERSION, Dataset, read_dataset
from narxsearch.search.spec import SearchSpec
from narxsearch.series.recordings import Input, Recordings, Roles, Span
from narxsearch.tracking.journal import JOURNAL_NAME
from narxsearch.tracking.uri import redact

FORMAT = "narxsearch-run"
MANIFEST, SNAPSHOT = "search.json", "data.npz"
RESULTS = ("best.json", "minimal.json", "front", "trials.csv", "result.json")
OURS = (MANIFEST, SNAPSHOT, JOURNAL_NAME, "report.html", *RESULTS)


def check_free(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file, not a folder.")
    if (folder / MANIFEST).exists():
        raise InputError(f"{folder} holds another search. Choose another --out, or go on with `narxsearch resume`.")
    for name in OURS:
        if (folder / name).exists():
            raise InputError(f"{folder} holds {name}, which a search would overwrite. Choose another --out.")


def make_folder(spec: SearchSpec, dataset: Dataset) -> Path:
    try:
        if spec.out is not None:
            Path(spec.out).expanduser().mkdir(parents=True, exist_ok=True)
            return Path(spec.out).expanduser()
        stem = f"{dataset.name}-{datetime.now():%Y%m%d-%H%M%S}"
        for attempt in count(1):
            folder = Path("runs") / (stem if attempt == 1 else f"{stem}-{attempt}")
            folder.parent.mkdir(exist_ok=True)
            try:
                folder.mkdir()
                break
            except FileExistsError:
                continue
        return folder
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot make the folder {error.filename}: {error.strerror}.") from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One search at a time in a folder. The system frees the lock however the process ends."""
    with (folder / ".search.lock").open("w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder} holds another search, which is still running.") from None
        yield


def release_if_unused(folder: Path) -> None:
    """Ray refused a search before it began, so the same command may be given again with its flag put right."""
    journal = folder / JOURNAL_NAME
    if not journal.exists() or not journal.stat().st_size:
        for name in (JOURNAL_NAME, SNAPSHOT, MANIFEST):
            (folder / name).unlink(missing_ok=True)


def spec_record(spec: SearchSpec) -> dict[str, Any]:
    """The spec as plain data, without any secret."""
    record = {field.name: getattr(spec, field.name) for field in fields(spec)}
    record |= {name: redact(record[name]) for name in ("tracking_uri", "address") if record[name]}
    return dict(json.loads(json.dumps(record, default=lambda value: getattr(value, "tolist", lambda: list(value))())))


def write_manifest(folder: Path, spec: SearchSpec, dataset: Dataset) -> dict[str, Any]:
    """Data that came from memory or a pipe is kept here too, since it cannot be read again."""
    rows = dataset.recordings
    if not dataset.files:
        arrays = {"inputs": rows.inputs, "targets": rows.targets, "spans": rows.spans, "times": dataset.times}
        np.savez(content := io.BytesIO(), **arrays)  # type: ignore[arg-type]
        write_whole(folder / SNAPSHOT, content.getvalue())
    manifest = {
        "format": FORMAT,
        "version": RUN_VERSION,
        "id": uuid.uuid4().hex,
        "spec": spec_record(spec),
        "files": dataset.files,
        "digest": rows.digest(),
        "roles": dataset.roles,
        "clock": dataset.clock and dataset.clock.to_dict(),
        "time_name": dataset.time_name,
        "dated": rows.seconds is not None,
    }
    write_whole(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")
    return manifest


def read_manifest(folder: Path) -> tuple[dict[str, Any], SearchSpec, Dataset]:
    """The search that was begun in this folder, and its data, if that is still the same."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["version"] > RUN_VERSION:
            raise InputError(f"{folder} was written by a newer narxsearch. Upgrade to resume it.")
        uuid.UUID(manifest["id"])
        spec = replace(SearchSpec(**manifest["spec"]), out=folder)
        dataset = read_dataset(spec, manifest["files"]) if manifest["files"] else _snapshot(folder, manifest)
        if dataset.recordings.digest() != manifest["digest"]:
            changed = ", ".join(manifest["files"]) or folder / SNAPSHOT
            raise InputError(f"The data in {changed} has changed since this search began. Start a new search.")
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(f"{folder} holds no search to resume: {error.filename} is missing.") from None
    except (ValueError, KeyError, TypeError, AttributeError, BadZipFile, EOFError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged: {error!r}.") from None
    return manifest, spec, replace(dataset, format_version=manifest["version"])


def _snapshot(folder: Path, manifest: dict[str, Any]) -> Dataset:
    with np.load(folder / SNAPSHOT, allow_pickle=False) as saved:
        spans = tuple(Span(*span) for span in saved["spans"].tolist())
        times = saved["times"]
        rows = Recordings(saved["inputs"], saved["targets"], times if manifest["dated"] else None, spans)
    targets, inputs = manifest["roles"]
    roles = Roles(tuple(targets), tuple(Input(name, past, tuple(levels)) for name, past, levels in inputs))
    clock = manifest["clock"] and Clock.from_dict(manifest["clock"])
    return Dataset("data", (), roles, rows, clock, manifest["time_name"], times)
