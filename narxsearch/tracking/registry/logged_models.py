"""A search's final models as MLflow logged models, ready to rank and to register."""

import hashlib
import importlib
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from mlflow import MlflowClient
from mlflow.entities import LoggedModelOutput, Metric

from narxsearch.tracking import entries
from narxsearch.tracking.versions import is_tested

DIGEST_TAG = "digest"
SUPERSEDED_TAG = "superseded"


class OpenRun(Protocol):
    """The run of a search or of a refit."""

    client: MlflowClient
    experiment_id: str
    run_id: str


class UnusableModel(Exception):
    """The fault is the model file's, so asking the store again will not help."""


def prepare_exporter() -> None:
    """Import what saving a model needs, so that the search's end does not wait for it. For the feeder alone."""
    with suppress(ImportError):  # `log_model` reports it.
        for module in ("mlflow.pyfunc", "narxsearch.export.mlflow_model"):
            importlib.import_module(module)
        if is_tested():
            # MLflow would spend a second listing the files of every installed package. It needs the list only to
            # infer requirements, and ours are given.
            vars(importlib.import_module("importlib_metadata"))["packages_distributions"] = dict


def log_model(
    log: OpenRun, name: str, path: Path, metrics: Mapping[str, Any], params: Mapping[str, Any], step: int
) -> None:
    """Log the model in `path`, unless this run has already logged the same under that name.

    MLflow gives a model's metrics to its run too, where those at the highest `step` are shown.
    """
    client = log.client
    with _blamed_on(path):
        from mlflow import tracing
        from mlflow.models import Model

        from narxsearch.export.mlflow_model import save
        from narxsearch.models.file import read_model

        tracing.disable()  # Or saving opens the default store, and leaves ./mlruns in the user's folder.
        digest, model = hashlib.sha256(path.read_bytes()).hexdigest(), read_model(path)
    earlier = client.search_logged_models([log.experiment_id], f"source_run_id = '{log.run_id}' AND name = '{name}'")
    current = [other for other in earlier if other.status == "READY" and SUPERSEDED_TAG not in other.tags]
    if any(other.tags.get(DIGEST_TAG) == digest for other in current):
        return
    tags = {DIGEST_TAG: digest}
    model_id = client.create_logged_model(log.experiment_id, name, log.run_id, tags, entries.texts(params)).model_id
    with tempfile.TemporaryDirectory() as folder:
        with _blamed_on(path):
            save(model, Path(folder), Model(run_id=log.run_id, model_id=model_id))
        client.log_model_artifacts(model_id, folder)
    now = int(1000 * time.time())
    points = [Metric(key, value, now, step, model_id=model_id) for key, value in entries.numbers(metrics).items()]
    client.log_batch(log.run_id, points, synchronous=True)
    client.log_outputs(log.run_id, [LoggedModelOutput(model_id, step)])
    for other in earlier:
        if other.status == "READY":  # Someone may have registered it, so it stays.
            client.set_logged_model_tags(other.model_id, {SUPERSEDED_TAG: "true"})
        else:
            client.delete_logged_model(other.model_id)
    client.finalize_logged_model(model_id, "READY")


@contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise UnusableModel(f"{path.name} was not logged as an MLflow model: {error}") from error
