"""Finding a search's run, and serving MLflow's UI on loopback."""

import json
import logging
import os
import socket
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from narxsearch.environment import NO_TELEMETRY
from narxsearch.errors import InputError, SearchFailed
from narxsearch.tracking.links import ALL_SEARCHES, print_links
from narxsearch.tracking.uri import (
    ARTIFACTS_FOLDER,
    SERVER_SCHEMES,
    followed,
    redact,
    resolve_uri,
    scrub,
    sqlite_path,
)

if TYPE_CHECKING:
    from mlflow.entities import Run

logger = logging.getLogger("narxsearch")

DEFAULT_PORT = 5000
SETTINGS = {
    **NO_TELEMETRY,
    "MLFLOW_MODEL_CATALOG_URI": "",  # It would be fetched from GitHub.
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}


def show(folder: Path | None, port: int | None) -> None:
    """Print the links for the search in `folder`, or the latest. Unless a server has it, serve it until stopped."""
    uri, run_id = _saved_run(folder) if folder else (resolve_uri(None), None)
    path = sqlite_path(uri)
    if path and not path.exists():
        raise InputError(f"There is no MLflow store at {path}. Run a search here first, or name a search's folder.")
    os.environ.update(SETTINGS)
    if urlsplit(redact(uri)).scheme in SERVER_SCHEMES:
        server = urlsplit(uri)
        address = f"{server.scheme}://{server.netloc.rpartition('@')[2]}{server.path}"
        print_links(address, uri, _search_run(uri, run_id))
        return
    with _poll(port) as listener:
        _serve(uri, listener, _search_run(uri, run_id))


def _saved_run(folder: Path) -> tuple[str, str]:
    path = folder / "result.json"
    try:
        result = json.loads(path.read_text())
        uri, run_id = result["tracking_uri"], result["run_id"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} holds no finished search. Without DIR, a running one is shown too.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged: it names no MLflow run.") from None
    if not (uri and run_id and isinstance(uri, str) and isinstance(run_id, str)):
        raise InputError(f"This search never reached MLflow. `narxsearch resume {folder}` logs it.")
    return resolve_uri(followed(uri, folder)), run_id


def _search_run(uri: str, run_id: str | None) -> "Run":
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException
    from mlflow.store.db import utils as database

    database.MAX_RETRY_COUNT = 1
    try:
        client = MlflowClient(uri)
        if run_id:
            return client.get_run(run_id)
        experiments = [experiment.experiment_id for experiment in client.search_experiments()]
        latest = client.search_runs(experiments, ALL_SEARCHES, max_results=1)
    except Exception as error:
        if isinstance(error, MlflowException) and error.error_code == "RESOURCE_DOES_NOT_EXIST":
            raise InputError(f"The MLflow store at {redact(uri)} no longer has the run {run_id}.") from None
        raise SearchFailed(f"Cannot read the MLflow store at {redact(uri)}: {scrub(str(error), uri)}") from None
    if not latest:
        raise InputError(f"The MLflow store at {redact(uri)} holds no search.")
    return latest[0]


def _poll(port: int | None) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", DEFAULT_PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return socket.create_server(("127.0.0.1", 0))
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else "No such port"
        raise InputError(f"Cannot listen on port {port}. {cause}.") from None


def _serve(uri: str, listener: socket.socket, search: "Run") -> None:
    """Run MLflow's server in this process, so that none is left behind and no command line shows the URI."""
    import uvicorn
    from starlette.responses import Response

    path = sqlite_path(uri)
    artifacts = (path.parent if path else Path.cwd()) / ARTIFACTS_FOLDER
    # What `mlflow server` hands to its own worker.
    os.environ.update(
        _MLFLOW_SERVER_FILE_STORE=uri,
        _MLFLOW_SERVER_REGISTRY_STORE=uri,
        _MLFLOW_SERVER_ARTIFACT_ROOT=artifacts.as_uri(),
    )
    with warnings.catch_warnings(action="ignore"):
        from mlflow.server.fastapi_app import app

    async def without_assistant(scope: Any, receive: Any, send: Any) -> None:
        # Each page asks for MLflow's chat assistant, which then looks for language models to talk to.
        if scope["path"].startswith("/ajax-api/3.0/mlflow/assistant"):
            await Response(status_code=404)(scope, receive, send)
        else:
            await app(scope, receive, send)

    print_links(f"http://127.0.0.1:{listener.getsockname()[1]}", uri, search)
    logger.info("Ctrl-C stops the UI.")
    # The app's start-up hook only tidies up after the assistant, in Docker among other places.
    config = uvicorn.Config(without_assistant, lifespan="off", log_level="error", timeout_graceful_shutdown=1)
    uvicorn.Server(config).run([listener])
