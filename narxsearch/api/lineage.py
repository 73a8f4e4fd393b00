"""Which search a model came from, and having MLflow told of its refit. Only another process imports MLflow."""

import hashlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from narxsearch.environment import python_path
from narxsearch.errors import InputError
from narxsearch.models.file import write_model
from narxsearch.models.model import FittedModel
from narxsearch.run.locations import located
from narxsearch.tracking.tracker import FEEDER_SETTINGS, SILENT_SECONDS
from narxsearch.tracking.uri import redact, resolve_uri, sqlite_path

log = logging.getLogger("narxsearch")
SEARCH, NO_STORE = "search", "none"


def logged_refit(
    model: FittedModel, file: Path | None, uri: str | None, refit: Callable[[], FittedModel]
) -> FittedModel:
    """Refit the model that was read from `file`, note its search in the new one, and log that."""
    search, own_uri = _search_of(model, file)

    def noting() -> FittedModel:
        new = refit()
        return replace(new, about=new.about | {SEARCH: search})

    if uri != NO_STORE:
        if store := _store(uri, own_uri):
            return _logged(model, file, store, search, noting)
        log.info("The refit is not logged, as no MLflow store was found. Name one with --tracking-uri.")
    return noting()


def _search_of(model: FittedModel, file: Path | None) -> tuple[dict[str, str], str | None]:
    """What is known of the search, and its store. That comes from a run folder alone: a model may be a stranger's."""
    noted = model.about.get(SEARCH)
    search = {key: text for key, text in noted.items() if isinstance(text, str)} if isinstance(noted, dict) else {}
    search.setdefault("model", file.stem if file else "model")
    try:
        search["id"] = uuid.UUID(search["id"]).hex
    except (KeyError, ValueError):
        search.pop("id", None)
    folders = [Path(search["folder"])] if "folder" in search else []
    if file and not noted:  # A search's own file, if it is where the search put it.
        folders = (
            [file.parents[1]] if file.parent.name == "front" else [file.parent] * (file.stem in ("best", "minimal"))
        )
    for folder in folders:
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            manifest = located(json.loads((folder / "search.json").read_bytes()), folder)
            spec, number = manifest["spec"], uuid.UUID(manifest["id"]).hex
            if search.get("id", number) == number:
                found = {"id": number, "name": spec.get("name") or folder.name, "experiment": spec["experiment"]}
                return search | found | {"folder": str(folder)}, spec["tracking_uri"]
    return search, None


def _store(given: str | None, own: str | None) -> str | None:
    """The store that is given, else the search's own, else the usual one. Only one that the user names is made."""
    if given:
        return resolve_uri(given)
    try:
        path = sqlite_path(uri := resolve_uri(own))
    except InputError as error:
        log.warning(str(error))
        return None
    return uri if not path or path.exists() or (not own and os.environ.get("MLFLOW_TRACKING_URI")) else None


def _logged(
    model: FittedModel, file: Path | None, uri: str, search: dict[str, str], refit: Callable[[], FittedModel]
) -> FittedModel:
    """The process imports MLflow while the refit runs. A store that fails costs a warning, and never the model."""
    settings = {"MLFLOW_HTTP_REQUEST_TIMEOUT": "30"} | os.environ | FEEDER_SETTINGS | python_path()
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    command = [sys.executable, "-P", "-m", "narxsearch.tracking.registry.refits"]
    with tempfile.TemporaryDirectory() as scratch, subprocess.Popen(command, env=settings, **pipes) as process:
        try:
            if not (file and file.is_file()):
                write_model(model, file := Path(scratch, "old.json"))
            digest = hashlib.sha256(file.read_bytes()).hexdigest()
            write_model(new := refit(), path := Path(scratch, "model.json"))
            params = {"target": ",".join(new.roles.targets), "horizon": new.horizon, "rows": new.about["refitted_rows"]}
            params |= {"series_count": new.per_series and len(new.per_series.ids), "series": new.about.get("series")}
            request = {"uri": uri, "path": str(path), "search": search, "digest": digest, "params": params}
            answer = {"problem": "it gave no answer"}
            with suppress(subprocess.TimeoutExpired, ValueError):
                answer = json.loads(process.communicate(json.dumps(request).encode() + b"\n", SILENT_SECONDS)[0])
        finally:
            process.kill()
    if "version" in answer:
        log.info(f"Logged to MLflow at {redact(uri)} as {answer['version']}.")
    else:
        log.warning(f"The refit is done, but MLflow at {redact(uri)} did not take it: {answer['problem']}")
    return new
