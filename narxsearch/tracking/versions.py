"""The versions of MLflow on which shortcuts past its public API are taken."""

from importlib.metadata import version

from narxsearch.environment import public_api_only

# Add a version once tests/tracking passes on it. On any other, only the public API is used.
TESTED = {"3.6", "3.18"}


def is_tested() -> bool:
    """Return whether the installed MLflow is one that the shortcuts were tested with, and they are wanted."""
    return not public_api_only() and ".".join(version("mlflow").split(".")[:2]) in TESTED
