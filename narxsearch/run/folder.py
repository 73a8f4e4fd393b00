"""A run's folder: claiming it, and what it keeps so that the search can be resumed."""

import fcntl
import io
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.files import write_whole
from narxsearch.reading.options import SAVED_DEFAULTS
from narxsearch.reading.times.clock import Clock
from narxsearch.run.locations import located
from narxsearch.search.dataset import RUN_VERSION, Dataset, SeriesIndex, read_dataset
from narxsearch.search.spec import SearchSpec
from narxsearch.series.recordings import Input, Recordings, Roles, Span
from narxsearch.tracking.entries import SEARCH_TAG
from narxsearch.tracking.journal import JOURNAL_NAME
from narxsearch.tracking.uri import redact

FORMAT = "narxsearch-run"
MANIFEST, SNAPSHOT, SERIES_FILE = "search.json", "data.npz", "series.csv"
RESULTS = ("best.json", "minimal.json", "front", "trials.csv", "result.json")
OURS = (MANIFEST, SNAPSHOT, JOURNAL_NAME, "report.html", *RESULTS)


def check_free(folder: Path, many_series: bool = False) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file, not a folder.")
    if (folder / MANIFEST).exists():
        raise InputError(f"{folder} holds another search. Choose another --out, or go on with `narxsearch resume`.")
    for name in (*OURS, *[SERIES_FILE] * many_series):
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
    """Lock the folder against other searches. The system frees the lock however the process ends."""
    with (folder / ".search.lock").open("w") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder} holds another search, which is still running.") from None
        yield


def release_if_unused(folder: Path) -> None:
    """Free the folder of a search that was refused before it began, so that the command can be given again."""
    journal = folder / JOURNAL_NAME
    if not journal.exists() or not journal.stat().st_size:
        for name in (JOURNAL_NAME, SNAPSHOT, MANIFEST):
            (folder / name).unlink(missing_ok=True)


def spec_record(spec: SearchSpec) -> dict[str, Any]:
    """Return the spec as plain data, without any secret."""
    record = spec.record()
    record |= {name: redact(record[name]) for name in ("tracking_uri", "address") if record[name]}
    return dict(json.loads(json.dumps(record, default=lambda value: getattr(value, "tolist", lambda: list(value))())))


def write_manifest(folder: Path, spec: SearchSpec, dataset: Dataset) -> dict[str, Any]:
    """Write and return the manifest. Data from memory or a pipe is saved too, since it cannot be read again."""
    rows = dataset.recordings
    if not dataset.files:
        arrays = {"inputs": rows.inputs, "targets": rows.targets, "spans": rows.spans, "times": dataset.times}
        if index := dataset.index:
            plain = [
                index.ids.to_dict("list"),
                None if index.positions is None else index.positions.tolist(),
                *index[2:],
            ]
            arrays["index"] = np.frombuffer(json.dumps(plain).encode(), dtype=np.uint8)
        np.savez(content := io.BytesIO(), **arrays)  # type: ignore[arg-type]
        write_whole(folder / SNAPSHOT, content.getvalue())
    manifest = {
        "format": FORMAT,
        "version": RUN_VERSION,
        "id": uuid.uuid4().hex,
        "folder": os.path.abspath(folder),
        "spec": spec_record(spec),
        **{name: _named(getattr(spec, name)) for name in ("sampler", "scheduler")},
        "files": dataset.files,
        "test_rows": dataset.test_rows,
        "digest": rows.digest(),
        "roles": dataset.roles,
        "clock": dataset.clock and dataset.clock.to_dict(),
        "time_name": dataset.time_name,
        "dated": rows.seconds is not None,
    }
    _save(folder, manifest)
    return manifest


def _named(given: object) -> object:
    return given if given is None or isinstance(given, str) else type(given).__name__


def update_manifest(folder: Path, manifest: dict[str, Any], tracking_uri: str) -> dict[str, Any]:
    """Save and return the manifest of a resumed search, with the store that it now logs to."""
    manifest = {**manifest, "spec": {**manifest["spec"], "tracking_uri": redact(tracking_uri)}}
    if manifest != json.loads((folder / MANIFEST).read_bytes()):
        _save(folder, manifest)
    return manifest


def read_manifest(folder: Path) -> tuple[dict[str, Any], SearchSpec, Dataset]:
    """Return the manifest, spec and data of the search in this folder. Data that has changed is refused."""
    with _reading(folder):
        manifest = _manifest(folder)
        spec = replace(SearchSpec(**SAVED_DEFAULTS | manifest["spec"]), out=folder)
        dataset = read_dataset(spec, manifest["files"]) if manifest["files"] else _snapshot(folder, manifest)
        if dataset.recordings.digest() != manifest["digest"]:
            tested = [spec.test] * bool(manifest["files"] and dataset.test_rows)
            changed = ", ".join(manifest["files"] + tested) or folder / SNAPSHOT
            raise InputError(f"The data in {changed} has changed since this search began. Start a new search.")
    return manifest, spec, replace(dataset, format_version=manifest["version"])


def logged_run(folder: Path) -> tuple[str, str]:
    """Return the URI of the store that the search in this folder logs to, and a filter that finds its run there."""
    with _reading(folder):
        if not (folder / MANIFEST).exists() and (folder / "result.json").exists():  # Downloaded from MLflow.
            result = json.loads((folder / "result.json").read_bytes())
            if result["run_id"]:
                return str(result["tracking_uri"]), f"attributes.run_id = '{uuid.UUID(result['run_id']).hex}'"
        manifest = _manifest(folder)
        return str(manifest["spec"]["tracking_uri"]), f"tags.{SEARCH_TAG} = '{manifest['id']}'"


def _manifest(folder: Path) -> dict[str, Any]:
    manifest = json.loads((folder / MANIFEST).read_bytes())
    if manifest["version"] > RUN_VERSION:
        raise InputError(f"{folder} was written by a newer narxsearch. Upgrade to resume it.")
    uuid.UUID(manifest["id"])
    return located(manifest, folder)


def _save(folder: Path, manifest: dict[str, Any]) -> None:
    write_whole(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    """Turn what goes wrong in reading a run's files into one message."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(f"{folder} holds no search to resume or show: {error.filename} is missing.") from None
    except (ValueError, KeyError, TypeError, AttributeError, BadZipFile, EOFError) as error:
        raise InputError(f"{folder / MANIFEST} is damaged: {error!r}.") from None


def _snapshot(folder: Path, manifest: dict[str, Any]) -> Dataset:
    with np.load(folder / SNAPSHOT, allow_pickle=False) as saved:
        spans = tuple(Span(*span) for span in saved["spans"].tolist())
        times = saved["times"]
        rows = Recordings(saved["inputs"], saved["targets"], times if manifest["dated"] else None, spans)
        index = None
        if "index" in saved:
            ids, positions, *rest = json.loads(saved["index"].tobytes())
            index = SeriesIndex(pd.DataFrame(ids, dtype=object), positions and np.array(positions), *rest)
    targets, inputs = manifest["roles"]
    roles = Roles(tuple(targets), tuple(Input(name, past, tuple(levels)) for name, past, levels in inputs))
    clock = manifest["clock"] and Clock.from_dict(manifest["clock"])
    return Dataset(
        "data",
        (),
        roles,
        rows,
        clock,
        manifest["time_name"],
        times,
        index=index,
        test_rows=manifest.get("test_rows", 0),
    )
