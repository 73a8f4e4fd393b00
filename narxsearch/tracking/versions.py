"""The versions of MLflow on which shortcuts past its public API are taken."""

import os
from importlib.metadata import version

# Add a version once tests/tracking passes on it. On any other, only the public API is used.
TESTED = {"3.6", "3.18"}


def is_tested() -> bool:
    """Return whether the installed MLflow is one that the shortcuts were tested with, and they are wanted."""
    wanted = os.environ.get("NARXSEARCH_PUBLIC_API", "0") in ("", "0")
    return wanted and ".".join(version("mlflow").split(".")[:2]) in TESTED
