"""MLflow's UI on loopback, and links into it."""

import json
import logging
import os
import socket
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlencode, urlsplit

from narxsearch.errors import InputError, SearchFailed
from narxsearch.telemetry import NO_TELEMETRY
from narxsearch.tracking.entries import FRONT_TAG, KIND_TAG, SEARCH_TAG
from narxsearch.tracking.uri import (
    ARTIFACTS_FOLDER,
    SERVER_SCHEMES,
    redact,
    resolve_uri,
    scrub,
    sqlite_path,
    uri_of_file,
)

if TYPE_CHECKING:
    from mlflow.entities import Run

logger = logging.getLogger("narxsearch")

DEFAULT_PORT = 5000
ALL_SEARCHES = f"tags.{KIND_TAG} = 'search'"
COLUMNS = [
    *(f"metrics.`{name}`" for name in ("validation_error", "weights", "hidden")),
    *(f"params.`{name}`" for name in ("family", "method", "trainer")),
]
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
        _print_links(address, uri, _search_run(uri, run_id))
        return
    with _listen(port) as listener:
        _serve(uri, listener, _search_run(uri, run_id))


def _print_links(server: str, uri: str, search: "Run") -> None:
    runs = f"{server.rstrip('/')}/#/experiments/{search.info.experiment_id}/runs"
    search_id = search.data.tags.get(SEARCH_TAG)
    trials = f"tags.{KIND_TAG} = 'trial' AND tags.{SEARCH_TAG} = '{search_id}'"
    front = f"{trials} AND tags.{FRONT_TAG} = 'true'"
    links = {
        "Front": f"{runs}?{_table(uri, search, f'front-{search_id}', front, 'weights')}",
        "Trials": f"{runs}?{_table(uri, search, f'trials-{search_id}', trials, 'validation_error')}",
        "Search": f"{runs}/{search.info.run_id}?{_query()}",
        "All searches": f"{runs}?{_query(searchFilter=ALL_SEARCHES)}",
    }
    for name, link in links.items():
        print(f"{name + ':':14}{link}", flush=True)


def _table(uri: str, search: "Run", name: str, condition: str, order: str) -> str:
    """The query for a table of trials. Only a view saved in the store can choose its columns."""
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException

    rows = {"searchFilter": condition, "orderByKey": f"metrics.`{order}`"}
    view = json.dumps({**rows, "orderByAsc": True, "selectedColumns": COLUMNS})
    try:
        MlflowClient(uri).set_experiment_tag(search.info.experiment_id, f"mlflow.sharedViewState.{name}", view)
    except MlflowException:  # A store that we may only read.
        return _query(**rows, orderByAsc="true")
    return _query(viewStateShareKey=name)


def _query(**options: str) -> str:
    # Without the workflow type, the UI opens on an empty page of traces.
    return urlencode({"workflowType": "machine_learning", **options}, quote_via=quote)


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
    store = sqlite_path(uri)
    if store and not store.exists():  # The search's folder and its store may have moved together.
        moved = (parent / store.name for parent in path.absolute().parents)
        return uri_of_file(next((candidate for candidate in moved if candidate.is_file()), store)), run_id
    return resolve_uri(uri), run_id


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


def _listen(port: int | None) -> socket.socket:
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

    _print_links(f"http://127.0.0.1:{listener.getsockname()[1]}", uri, search)
    logger.info("Ctrl-C stops the UI.")
    # The app's start-up hook only tidies up after the assistant, in Docker among other places.
    config = uvicorn.Config(without_assistant, lifespan="off", log_level="error", timeout_graceful_shutdown=1)
    uvicorn.Server(config).run([listener])
