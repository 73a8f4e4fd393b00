"""A search's settings from a YAML file."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from narxsearch.errors import InputError
from narxsearch.search.spec import SearchSpec, check_choice


def read_config(path: str) -> dict[str, Any]:
    """The settings in a YAML file, keyed by the fields of SearchSpec."""
    try:
        settings = yaml.safe_load(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        # The parser's own message quotes the line, which may hold a password.
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise InputError(f"{path} is not valid YAML{where}: {getattr(error, 'problem', 'unreadable')}.") from None
    if not isinstance(settings, dict | None):
        raise InputError(f"{path} must hold settings such as `horizon: 24`, one a line.")
    named = {str(name).replace("-", "_"): value for name, value in (settings or {}).items()}
    for name in named:
        check_choice(f"A setting in {path}", name, [spec.name for spec in fields(SearchSpec)])
    return named
