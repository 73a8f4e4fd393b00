"""No test reports to anyone, or joins a Ray cluster or MLflow server that the developer happens to have."""

import os
import tempfile

import pytest

from narxsearch.cluster.guard import LOOPBACK, NO_CALLS_OUT

os.environ.update(NO_CALLS_OUT | LOOPBACK, MLFLOW_DISABLE_TELEMETRY="true", DO_NOT_TRACK="true")
for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI"):
    os.environ.pop(name, None)


@pytest.fixture(autouse=True, scope="session")
def no_running_cluster():
    """Ray looks in this folder for the marker that `ray start` leaves."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("RAY_TMPDIR", folder)
        yield
