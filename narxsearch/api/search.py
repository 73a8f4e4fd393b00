"""Starting a search, and going on with one."""

import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from narxsearch.api.keywords import naming_keywords
from narxsearch.api.result import Result
from narxsearch.search.spec import SearchSpec


@contextmanager
def _without_widget_advice() -> Iterator[None]:
    """In a notebook, importing Optuna and Ray makes each ask for ipywidgets, which a search does not use."""
    warnings.filterwarnings("ignore", "IProgress not found")
    log = logging.getLogger("ray.widgets.util")
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)


@dataclass(frozen=True, kw_only=True)
class Search(SearchSpec):
    """A search for the networks that predict some data best for their size. `run` starts it.

    Every argument is a keyword, and means what the flag of the same name does. Columns are given as a list or as
    "a,b". The keywords from `time` on say how to read the data, and are found from it unless they are given.

    Args:
        target: The columns to predict. By default the only column of numbers, or of many series `y`.
        id: The columns that name a series, in a table of many; "series" if each column is one. Nixtla's `unique_id`
            and a .tsf file need none.
        totals: The sums of series to forecast too, such as `["state", "state,area", "all"]`: each entry names the
            ids that stay apart.
        inputs: The columns that are known for the rows being predicted.
        past_inputs: The columns that are known only up to the forecast's origin.
        horizon: The rows ahead to forecast. By default 1.
        stride: Forecasts are made every so many rows, counted back from the last row. By default at any row.
        simulate: Whether the task is a free run on the inputs, in place of a forecast.
        season: The seasonal periods in rows, such as `[24, 168]`, in place of those found; or "none".
        metric: What is selected on and reported first: "rmse", "mae", "mape", "mase", or "sql", the scaled quantile
            loss. By default "rmse", and for forecasts of many series "mase".
        holidays: A country or region whose public holidays become inputs, such as "DE" or "US-CA".
        sign: The inputs whose rise never raises or never lowers the target, such as "price=-".
        bounds: The limits of forecasts and intervals as `(low, high)`, with None for an open side, or "none".
            By default a forecast stays at or above 0 if no target is negative.
        test: The share of the last rows that is kept from every choice and scored once. Or a recording of its
            own, as a path or a frame, from which no model learns.
        budget: The wall time, final fits included: seconds, or "90s", "10m", "1h30m". By default a minute.
        trials: The number of candidates to try. Without `budget`, there is then no time limit.
        method: "sweep", "evolve", or "auto" for both in turn.
        family: The families of networks to choose among: names such as "narx" and "elman", or functions that
            build a network of your own with `GraphBuilder`.
        trainer: The trainers to choose among, such as "lm" and "adam".
        strategy: How several steps ahead are learnt: "corrected", "iterated" or "direct".
        boost: Boost up to this many networks in each trial.
        max_lag: The longest delay in rows. By default it is found from the data.
        max_weights: A hard limit on the size of every model saved, ensembles too.
        space: Choices or ranges in place of the sweep's own, such as `{"hidden": {"min": 4, "max": 32}}`.
        sampler: Who proposes the sweep's trials, in place of the starting portfolio and TPE in turns: "tpe",
            "random", "qmc", "grid" or an Optuna sampler.
        scheduler: Who allots effort: "asha", "none" for one whole fit a trial, or a Tune scheduler that continues or
            stops trials by their `validation_error` at each `training_iteration`.
        start_from: The folder of an earlier run, or a model's file. Its networks and weights are the first candidates.
        equations: The physics that is known of a plant: `parameters`, `states` with their derivatives, and `outputs`,
            such as `{"parameters": {"a": 1, "b": 1}, "states": {"level": "a*pump - b*sqrt(level)"}}`.
        evolution: The settings of the evolution, such as `{"fitness": "weighted"}`.
        seed: The seed. With `trials` and one worker, a search repeats exactly.
        workers: The trials that run at once. By default one on every core.
        device: "cpu", "gpu", or "auto" for a GPU for large candidates only.
        engine: What trains on a CPU: "kernel", "torch" or "auto".
        trial_timeout: The time after which a trial counts as hung, written as for `budget`.
        address: A Ray cluster to join. If Ray is already initialised, the search uses it and leaves it running.
        tracking_uri: The MLflow store. By default `mlflow.db` in the working folder.
        experiment: The MLflow experiment.
        name: The search's name in MLflow. By default that of its folder.
        out: The run's folder. By default a new one under `runs/`.
        time: The time column, several as "A,B", or "none" to go by row order.
        zone: The time zone whose wall clock the series follows, such as "Europe/Berlin".
        absent: What a missing row means: "gap", "zero", or "hold" for the last value.
        missing: The values that mark a gap. "unreadable" stands for every cell that cannot be read.
        sheet: The sheet of a workbook, by name or by number from 1.
        series: Which of several series stacked in one table to read, as "COLUMN=ID".
        date_order: The order in a date such as 01/02/03: "dmy", "mdy" or "ymd".
        decimal: The decimal mark: "point" or "comma".
        encoding: The encoding of a text file, such as "cp1251".

    Raises:
        InputError: If a value is not allowed. The message gives the nearest one that is.

    Examples:
        >>> search = narxsearch.Search(target="load", inputs=["temperature"], horizon=24, budget="2m")
        >>> result = search.run("load.csv")
    """

    def __post_init__(self) -> None:
        with naming_keywords():
            super().__post_init__()
            if not isinstance(self.scheduler, str):
                from narxsearch.cluster.tuner import check_scheduler

                check_scheduler(self.scheduler)

    @naming_keywords()
    @_without_widget_advice()
    def run(self, data: Any) -> Result:
        """Run the search, and write its models and its report to a folder.

        Args:
            data: A path; a pandas, polars or Arrow frame or series, whose date index or time column is the clock;
                an array, whose columns are `c1`, `c2` and so on; or a mapping of names to arrays. A list of these is
                several recordings of one system.

        Returns:
            The best and the minimal model, the front and the trials.

        Raises:
            InputError: If the data cannot be read or does not suit the settings.
            SearchFailed: If no trial succeeded, or the results could not be written.
            KeyboardInterrupt: If it was interrupted. The best models so far are saved, and `resume` goes on.

        Examples:
            >>> result = narxsearch.Search(target="level", inputs="pump", simulate=True).run(["run1.csv", "run2.csv"])
        """
        from narxsearch.run.driver import run_search

        return Result.read(run_search(self, data))


# Saved runs pass `reader_version`, which is no setting.
_signature = inspect.signature(Search)
_keywords = [keyword for keyword in _signature.parameters.values() if keyword.name != "reader_version"]
Search.__signature__ = _signature.replace(parameters=_keywords)  # type: ignore[attr-defined]


@naming_keywords()
@_without_widget_advice()
def resume(folder: str | Path, budget: str | float | None = None, trials: int | None = None, **changes: Any) -> Result:
    """Go on with a search that was interrupted, or extend one that has finished.

    Args:
        folder: The run's folder.
        budget: Further wall time, as for `Search`. Without this and `trials`, the search uses what it had left.
        trials: Further trials.
        **changes: New values of `workers`, `address` and `tracking_uri`. A search with an object as its
            `sampler` or `scheduler`, or with functions in `family`, takes them anew. No other setting can change.

    Returns:
        The result of the whole search.

    Raises:
        InputError: If the folder holds no search or is in use, or another setting is given.
        SearchFailed: As `Search.run` does.

    Examples:
        >>> result = narxsearch.resume("runs/load", budget="10m")
    """
    from narxsearch.run.driver import resume_search

    return Result.read(resume_search(folder, budget, trials, **changes))
