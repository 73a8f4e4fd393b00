"""The process that logs a refitted model to MLflow, as a new version that names the search it came from.

It reads one JSON line with the arguments of `log_refit`, and answers with one that holds a `version` or a `problem`.
"""

import json
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Param, Run

from narxsearch.tracking import entries
from narxsearch.tracking.client import open_client
from narxsearch.tracking.entries import KIND_TAG, SEARCH_TAG
from narxsearch.tracking.faults import cause
from narxsearch.tracking.registry.logged_models import DIGEST_TAG, log_model, prepare_exporter
from narxsearch.tracking.search_log import artifact_location
from narxsearch.tracking.store import Store
from narxsearch.tracking.uri import scrub

SEARCH_NAME_TAG, SEARCH_ID_TAG, SEARCH_RUN_TAG, MODEL_TAG = "search", "from_search_id", "search_run_id", "model"


@dataclass
class RefitRun:
    client: MlflowClient
    experiment_id: str
    run_id: str


def log_refit(uri: str, path: str, search: dict[str, str], digest: str, params: dict[str, Any]) -> str:
    """Log the model in `path`, and return its name and version in the registry.

    `search` is what is known of its search. Without an id, the `digest` of the model that was refitted may find it.
    """
    client = open_client(uri, lambda _: None)
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    logged = client.search_logged_models(experiments, f"tags.{DIGEST_TAG} = '{digest}'") if experiments else []
    sources = [(model, client.get_run(model.source_run_id)) for model in logged]
    sources = [pair for pair in sources if search.get("id") in (None, _tags_of(pair[1]).get(SEARCH_ID_TAG))]
    source, run = sources[0] if sources else (None, None)
    if "id" in search and experiments:
        condition = f"tags.{KIND_TAG} = 'search' AND tags.{SEARCH_TAG} = '{search['id']}'"
        run = next(iter(client.search_runs(experiments, condition, max_results=1)), run)
    known = {SEARCH_NAME_TAG: search.get("name"), SEARCH_ID_TAG: search.get("id")} | (_tags_of(run) if run else {})
    tags = entries.texts(known | {MODEL_TAG: source.name if source else search[MODEL_TAG]})
    model = re.sub(r"[^\w-]+", "-", tags[MODEL_TAG])
    title = "-".join(filter(None, [tags.get(SEARCH_NAME_TAG), model, params.get("series")]))
    title = re.sub(r"[^\w.-]+", "-", title)[: entries.LONGEST_NAME - 20]

    default = search.get("experiment", "narxsearch")
    experiment = run.info.experiment_id if run else Store(client).experiment_id(default, artifact_location(uri))
    run_id = client.create_run(experiment, tags=tags | {KIND_TAG: "refit"}, run_name=f"refit of {title}").info.run_id
    status = "FAILED"
    try:
        client.log_batch(run_id, params=[Param(*pair) for pair in entries.texts(params).items()], synchronous=True)
        log_model(RefitRun(client, experiment, run_id), model, Path(path), {}, params, 0)
        (new,) = client.search_logged_models([experiment], f"source_run_id = '{run_id}'")
        client.set_logged_model_tags(new.model_id, tags)
        status = "FINISHED"
    finally:
        client.set_terminated(run_id, status)

    is_new = not client.search_registered_models(f"name = '{title}'")
    if is_new:
        client.create_registered_model(title)
    for each in (
        [source, new] if is_new and source and not params.get("series") else [new]
    ):  # The first version is the model that was refitted.
        version = client.create_model_version(title, each.model_uri, each.source_run_id, tags, model_id=each.model_id)
    return f"version {version.version} of {title}"


def _tags_of(run: Run) -> dict[str, str]:
    """The tags that name the search which this run is, or which it came from."""
    tags = run.data.tags
    if tags.get(KIND_TAG) == "search":
        return {SEARCH_NAME_TAG: run.info.run_name, SEARCH_ID_TAG: tags[SEARCH_TAG], SEARCH_RUN_TAG: run.info.run_id}
    return {key: tags[key] for key in (SEARCH_NAME_TAG, SEARCH_ID_TAG, SEARCH_RUN_TAG) if key in tags}


def main() -> None:
    # Whatever a library prints must not reach the caller's pipe.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    prepare_exporter()
    request = json.loads(sys.stdin.readline())
    os.environ["MLFLOW_TRACKING_URI"] = request["uri"]  # The registry, and the files in MLflow 3.6, go by this.
    try:
        answer = {"version": log_refit(**request)}
    except Exception as error:
        answer = {"problem": scrub(str(cause(error)) or type(error).__name__, request["uri"]).splitlines()[0][:300]}
    print(json.dumps(answer), file=answers, flush=True)
    os._exit(0)


if __name__ == "__main__":
    main()
