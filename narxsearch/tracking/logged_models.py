"""A search's final models as MLflow logged models, ready to register."""

import hashlib
import importlib
import tempfile
from contextlib import suppress
from pathlib import Path

from mlflow.entities import LoggedModelOutput

from narxsearch.tracking.search_log import SearchLog

DIGEST_TAG = "digest"
SUPERSEDED_TAG = "superseded"


class UnusableModel(Exception):
    """The fault is the model file's, so asking the store again will not help."""


def import_exporter() -> None:
    """Done while the search runs, so that closing does not wait for it. `log_model` reports a failure."""
    with suppress(ImportError):
        for module in ("mlflow.pyfunc", "narxsearch.models.file", "narxsearch.export.mlflow_model"):
            importlib.import_module(module)


def log_model(log: SearchLog, name: str, path: Path) -> None:
    """Log the model in `path`, unless this search has already logged the same under that name."""
    from mlflow.models import Model

    client = log.client
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "model")
        digest = _export(path, folder)
        condition = f"source_run_id = '{log.run_id}' AND name = '{name}'"
        earlier = client.search_logged_models([log.experiment_id], condition)
        current = [model for model in earlier if model.status == "READY" and SUPERSEDED_TAG not in model.tags]
        if any(model.tags.get(DIGEST_TAG) == digest for model in current):
            return
        logged = client.create_logged_model(log.experiment_id, name, log.run_id, {DIGEST_TAG: digest})
        description = Model.read_model(str(folder))
        description.run_id, description.model_id = log.run_id, logged.model_id
        description.save(str(folder / "MLmodel"))
        client.log_model_artifacts(logged.model_id, str(folder))
    client.log_outputs(log.run_id, [LoggedModelOutput(logged.model_id, 0)])
    for model in earlier:
        if model.status == "READY":  # Someone may have registered it, so it stays.
            client.set_logged_model_tags(model.model_id, {SUPERSEDED_TAG: "true"})
        else:
            client.delete_logged_model(model.model_id)
    client.finalize_logged_model(logged.model_id, "READY")


def _export(path: Path, folder: Path) -> str:
    try:
        from narxsearch.export.mlflow_model import save
        from narxsearch.models.file import read_model

        save(read_model(path), folder)
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except Exception as error:
        raise UnusableModel(f"{path.name} was not logged as an MLflow model: {error}") from error
