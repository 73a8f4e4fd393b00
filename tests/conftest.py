"""No test reports to anyone, or joins a Ray cluster or MLflow server that the developer happens to have."""

import os
import tempfile

import pytest

from narxsearch.cluster.guard import LOOPBACK, NO_CALLS_OUT

os.environ.update(NO_CALLS_OUT | LOOPBACK, MLFLOW_DISABLE_TELEMETRY="true", DO_NOT_TRACK="true")
os.environ["RAY_ADDRESS"] = "local"
os.environ.pop("MLFLOW_TRACKING_URI", None)


@pytest.fixture(autouse=True, scope="session")
def own_ray_folder():
    """Ray keeps the marker that `ray start` leaves in this folder."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("RAY_TMPDIR", folder)
        yield
