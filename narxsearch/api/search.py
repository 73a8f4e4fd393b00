"""Starting a search, and going on with one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from narxsearch.api.result import Result
from narxsearch.search.spec import SearchSpec


@dataclass(frozen=True, kw_only=True)
class Search(SearchSpec):
    """A search. Each keyword is the flag of the same name."""

    def run(self, data: Any) -> Result:
        """Search a path, a DataFrame, an array or a mapping of arrays; or a list of them, each a recording."""
        from narxsearch.run.driver import run_search

        return Result.read(run_search(self, data))


def resume(folder: str | Path, budget: str | float | None = None, trials: int | None = None, **changes: Any) -> Result:
    """Go on with the search in `folder`. With `budget` or `trials`, it runs for that much more, finished or not.

    `workers`, `address` and `tracking_uri` may be given anew.
    """
    from narxsearch.run.driver import resume_search

    return Result.read(resume_search(folder, budget, trials, **changes))
