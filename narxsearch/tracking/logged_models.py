"""A search's final models as MLflow logged models, ready to register."""

import hashlib
import importlib
import tempfile
from contextlib import suppress
from pathlib import Path

from mlflow.entities import LoggedModelOutput

from narxsearch.tracking.search_log import SearchLog

DIGEST_TAG = "digest"
REGISTERED_TAG = "mlflow.modelVersions"


class UnusableModel(Exception):
    """The fault is the model file's, so asking the store again will not help."""


def import_exporter() -> None:
    """Done while the search runs, so that closing does not wait for it. `log_model` reports a failure."""
    with suppress(ImportError):
        for module in ("mlflow.pyfunc", "narxsearch.models.file", "narxsearch.export.mlflow_model"):
            importlib.import_module(module)


def log_model(log: SearchLog, name: str, path: Path) -> None:
    """Log the model in `path`, in place of this search's earlier one of that name unless that was registered."""
    from mlflow.models import Model

    client = log.client
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "model")
        digest = _export(path, folder)
        condition = f"source_run_id = '{log.run_id}' AND name = '{name}'"
        earlier = client.search_logged_models([log.experiment_id], condition)
        if any(model.tags.get(DIGEST_TAG) == digest and model.status == "READY" for model in earlier):
            return
        logged = client.create_logged_model(log.experiment_id, name, log.run_id, {DIGEST_TAG: digest})
        description = Model.load(str(folder))
        description.run_id, description.model_id = log.run_id, logged.model_id
        description.save(str(folder / "MLmodel"))
        client.log_model_artifacts(logged.model_id, str(folder))
    client.log_outputs(log.run_id, [LoggedModelOutput(logged.model_id, 0)])
    for model in earlier:
        if REGISTERED_TAG not in model.tags:
            client.delete_logged_model(model.model_id)
    client.finalize_logged_model(logged.model_id, "READY")


def _export(path: Path, folder: Path) -> str:
    try:
        from narxsearch.export.mlflow_model import save
        from narxsearch.models.file import load

        save(load(path), folder)
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except Exception as error:
        raise UnusableModel(f"{path.name} was not logged as an MLflow model: {error}") from error
