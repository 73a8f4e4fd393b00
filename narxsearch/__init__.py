"""Finds the smallest recurrent network that predicts a time series or a logged system well."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from narxsearch.errors import InputError, SearchFailed
from narxsearch.version import __version__ as __version__

if TYPE_CHECKING:
    from narxsearch.api.forecaster import Forecaster
    from narxsearch.api.model import Model, export_model, load
    from narxsearch.api.result import Result
    from narxsearch.api.search import Search, resume
    from narxsearch.models.families.own_family import GraphBuilder

__all__ = [
    "Forecaster",
    "GraphBuilder",
    "InputError",
    "Model",
    "Result",
    "Search",
    "SearchFailed",
    "export_model",
    "load",
    "resume",
]

# Imported on first use, so that `--help` and a forecast do not pay for Ray.
_HOMES = {
    "Forecaster": "api.forecaster",
    "GraphBuilder": "models.families.own_family",
    "Model": "api.model",
    "Result": "api.result",
    "Search": "api.search",
    "export_model": "api.model",
    "load": "api.model",
    "resume": "api.search",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'narxsearch' has no attribute {name!r}")
    return getattr(import_module(f"narxsearch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
