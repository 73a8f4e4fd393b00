"""Links into MLflow's UI, to tables and charts of one search."""

import json
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlencode

from narxsearch.tracking.entries import COMPARISON_TAG, FRONT_TAG, KIND_TAG, SEARCH_TAG

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run


ALL_SEARCHES = f"tags.{KIND_TAG} = 'search'"
PARAMS = ("family", "method", "trainer")
TRIAL_COLUMNS = [
    *(f"metrics.`{name}`" for name in ("validation_error", "weights", "hidden", "rung")),
    *(f"params.`{name}`" for name in (*PARAMS, "proposer")),
]
# Each with its width in pixels.
SEARCH_COLUMNS = {
    **{f"metrics.`best_test_{name}`": 135 for name in ("rmse", "mae", "mase")},
    "metrics.`best_test_ratio_to_baseline`": 210,
    **{f"metrics.`{name}`": 160 for name in ("best_model_weights", "minimal_test_rmse", "minimal_weights")},
    "attributes.`Dataset`": 300,
}


def print_links(server: str, client: "MlflowClient", search: "Run") -> None:
    """Print a named link a line. Those that choose columns or charts are views, which this saves in the store."""
    experiment = f"{server.rstrip('/')}/#/experiments/{search.info.experiment_id}"
    search_id = search.data.tags.get(SEARCH_TAG)
    trials = f"tags.{KIND_TAG} = 'trial' AND tags.{SEARCH_TAG} = '{search_id}'"

    def view(key: str, condition: str, order: str, **state: Any) -> str:
        rows = {"searchFilter": condition, "orderByKey": f"metrics.`{order}`"}
        mode = {"compareRunsMode": "CHART"} if "compareRunCharts" in state else {}
        if _save_view(client, search, key, {**rows, "orderByAsc": True, "selectedColumns": TRIAL_COLUMNS, **state}):
            return f"{experiment}/runs?{_query(viewStateShareKey=key, **mode)}"
        return f"{experiment}/runs?{_query(**rows, orderByAsc='true', **mode)}"

    links = {
        "Front": view(f"front-{search_id}", f"{trials} AND tags.{FRONT_TAG} = 'true'", "weights"),
        "Trials": view(f"trials-{search_id}", trials, "validation_error"),
        "Search": f"{experiment}/runs/{search.info.run_id}?{_query()}",
        "All searches": view("searches", ALL_SEARCHES, "best_test_rmse", **_comparisons()),
        "Charts": view(f"charts-{search_id}", f"{trials} AND tags.status = 'ok'", "validation_error", **_charts()),
        "Models": f"{experiment}/models?{_query()}",
    }
    for name, link in links.items():
        print(f"{name + ':':14}{link}", flush=True)


def _comparisons() -> dict[str, Any]:
    """Return the state of a view with a group for each set of comparable searches, headed by its least values."""
    keys = [{"mode": "tag", "groupByData": COMPARISON_TAG}]
    widths = {"attributes.`Run Name`": 500, "runDateAndNestInfo": 150, **SEARCH_COLUMNS}
    return {
        "groupBy": {"aggregateFunction": "min", "groupByKeys": keys},
        "selectedColumns": list(SEARCH_COLUMNS),
        "columnOrder": list(widths),
        "columnWidths": widths,
    }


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
