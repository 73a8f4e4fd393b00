"""Finds the smallest recurrent network that predicts a time series or a logged system well."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from narxsearch.errors import InputError, SearchFailed

if TYPE_CHECKING:
    from narxsearch.export.formats import export_model
    from narxsearch.models.file import load
    from narxsearch.models.model import Model
    from narxsearch.search.result import Result
    from narxsearch.search.run import resume
    from narxsearch.search.spec import Search

__version__ = "0.1.0"
__all__ = ["InputError", "Model", "Result", "Search", "SearchFailed", "export_model", "load", "resume"]

# Imported on first use, so that `--help` and a forecast do not pay for Ray.
_HOMES = {
    "Model": "models.model",
    "Result": "search.result",
    "Search": "search.spec",
    "export_model": "export.formats",
    "load": "models.file",
    "resume": "search.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'narxsearch' has no attribute {name!r}")
    return getattr(import_module(f"narxsearch.{_HOMES[name]}"), name)
