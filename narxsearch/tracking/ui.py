"""`narxsearch ui`: finding a search's run, and showing it in MLflow's UI."""

import logging
import os
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from narxsearch.environment import NO_TELEMETRY
from narxsearch.errors import InputError, SearchFailed
from narxsearch.tracking.faults import CREDENTIALS, is_denied
from narxsearch.tracking.links import ALL_SEARCHES, print_links
from narxsearch.tracking.server import HOST, listen, serve
from narxsearch.tracking.uri import SERVER_SCHEMES, redact, scrub, sqlite_path

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

logger = logging.getLogger("narxsearch")

EXPERIMENTS_A_PAGE = 500
SETTINGS = {
    **NO_TELEMETRY,
    "MLFLOW_MODEL_CATALOG_URI": "",  # It would be fetched from GitHub.
    "MLFLOW_ENABLE_AI_GATEWAY": "false",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}


def show(uri: str, condition: str | None, port: int | None) -> None:
    """Print the links to the latest search that meets `condition`. Unless a server has it, serve it until stopped."""
    path = sqlite_path(uri)
    if path and not path.exists():
        raise InputError(f"There is no MLflow store at {path}. Run a search here first, or name a search's folder.")
    os.environ.update(SETTINGS)
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
    if urlsplit(redact(uri)).scheme in SERVER_SCHEMES:
        server = urlsplit(uri)
        print_links(f"{server.scheme}://{server.netloc.rpartition('@')[2]}{server.path}", *find_search(uri, condition))
        return
    with listen(port) as listener:
        address, (client, search) = f"http://{HOST}:{listener.getsockname()[1]}", find_search(uri, condition)

        def ready() -> None:
            print_links(address, client, search)
            logger.info("Ctrl-C stops the UI.")

        serve(uri, listener, ready)


def find_search(uri: str, condition: str | None) -> tuple["MlflowClient", "Run"]:
    """Return a client of the store, and the latest search in any experiment that meets `condition`, a run filter."""
    from narxsearch.tracking.client import open_client

    wanted = f"{ALL_SEARCHES} AND {condition}" if condition else ALL_SEARCHES
    found, token = [], None
    try:
        client = open_client(uri, logger.warning)
        while True:
            page = client.search_experiments(max_results=EXPERIMENTS_A_PAGE, page_token=token)
            if page:
                found += client.search_runs([experiment.experiment_id for experiment in page], wanted, max_results=1)
            if not (token := page.token):
                break
    except Exception as error:
        reason = scrub(str(error), uri) + f"\n{CREDENTIALS}" * is_denied(error)
        raise SearchFailed(f"Cannot read the MLflow store at {redact(uri)}: {reason}") from None
    if not found:
        lacks = "does not have this search. `narxsearch resume DIR` logs it" if condition else "holds no search"
        raise InputError(f"The MLflow store at {redact(uri)} {lacks}.")
    return client, max(found, key=lambda run: run.info.start_time)
