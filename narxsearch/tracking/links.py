"""Links into MLflow's UI, to tables and charts of one search."""

import json
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlencode

from narxsearch.tracking.entries import FRONT_TAG, KIND_TAG, SEARCH_TAG

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run


ALL_SEARCHES = f"tags.{KIND_TAG} = 'search'"
METRICS, PARAMS = ("validation_error", "weights", "hidden"), ("family", "method", "trainer")
COLUMNS = [*(f"metrics.`{name}`" for name in METRICS), *(f"params.`{name}`" for name in PARAMS)]


def print_links(server: str, client: "MlflowClient", search: "Run") -> None:
    """Print a named link a line. Those that choose columns or charts are views, which this saves in the store."""
    experiment = f"{server.rstrip('/')}/#/experiments/{search.info.experiment_id}"
    search_id = search.data.tags.get(SEARCH_TAG)
    trials = f"tags.{KIND_TAG} = 'trial' AND tags.{SEARCH_TAG} = '{search_id}'"

    def view(name: str, condition: str, order: str, **state: Any) -> str:
        rows = {"searchFilter": condition, "orderByKey": f"metrics.`{order}`"}
        key, mode = f"{name}-{search_id}", {"compareRunsMode": "CHART"} if state else {}
        if _save_view(client, search, key, {**rows, "orderByAsc": True, "selectedColumns": COLUMNS, **state}):
            return f"{experiment}/runs?{_query(viewStateShareKey=key, **mode)}"
        return f"{experiment}/runs?{_query(**rows, orderByAsc='true', **mode)}"

    links = {
        "Front": view("front", f"{trials} AND tags.{FRONT_TAG} = 'true'", "weights"),
        "Trials": view("trials", trials, "validation_error"),
        "Search": f"{experiment}/runs/{search.info.run_id}?{_query()}",
        "All searches": f"{experiment}/runs?{_query(searchFilter=ALL_SEARCHES)}",
        "Charts": view("charts", f"{trials} AND tags.status = 'ok'", "validation_error", **_charts()),
        "Models": f"{experiment}/models?{_query()}",
    }
    for name, link in links.items():
        print(f"{name + ':':14}{link}", flush=True)


def _charts() -> dict[str, Any]:
    """Return the state of a view with parallel coordinates and learning curves, in the UI's own terms."""
    shown = {"deleted": False, "isGenerated": False}
    curve = {"type": "LINE", "xAxisKey": "step", "scaleType": "log", "xAxisScaleType": "linear", "lineSmoothness": 0}
    sections: dict[str, list[dict[str, Any]]] = {
        "Settings against error": [
            {"type": "PARALLEL", "selectedParams": PARAMS, "selectedMetrics": ["hidden", "weights", "validation_error"]}
        ],
        "Learning curves": [
            {**curve, "metricKey": name, "selectedMetricKeys": [name]}
            for name in ("training_error", "running_validation_error")
        ],
    }
    return {
        "runsHiddenMode": "SHOW_ALL",
        "compareRunSections": [
            {**shown, "uuid": name, "name": name, "display": True, "isReordered": True, "columns": len(charts)}
            for name, charts in sections.items()
        ],
        "compareRunCharts": [
            {**shown, **chart, "uuid": f"{name} {position}", "metricSectionId": name}
            for name, charts in sections.items()
            for position, chart in enumerate(charts)
        ],
    }


def _save_view(client: "MlflowClient", search: "Run", key: str, state: dict[str, Any]) -> bool:
    from mlflow.exceptions import MlflowException

    try:
        client.set_experiment_tag(search.info.experiment_id, f"mlflow.sharedViewState.{key}", json.dumps(state))
    except MlflowException:  # A store that we may only read.
        return False
    return True


def _query(**options: str) -> str:
    # Without the workflow type, the UI opens on an empty page of traces.
    return urlencode({"workflowType": "machine_learning", **options}, quote_via=quote)
