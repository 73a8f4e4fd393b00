"""Links into MLflow's UI, to tables of one search's trials."""

import json
from typing import TYPE_CHECKING
from urllib.parse import quote, urlencode

from narxsearch.tracking.entries import FRONT_TAG, KIND_TAG, SEARCH_TAG

if TYPE_CHECKING:
    from mlflow.entities import Run


ALL_SEARCHES = f"tags.{KIND_TAG} = 'search'"
COLUMNS = [
    *(f"metrics.`{name}`" for name in ("validation_error", "weights", "hidden")),
    *(f"params.`{name}`" for name in ("family", "method", "trainer")),
]


def print_links(server: str, uri: str, search: "Run") -> None:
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
