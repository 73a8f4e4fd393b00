"""Run tasks of fev-bench (Shchur and others, 2025), and set the errors beside those that it publishes.

    python -m benchmarks.fev --data FOLDER [TASK ...] [--budget 60s] [--local] [--no-refit] [-- SEARCH FLAGS]

A task has several windows. In each, a model sees the rows up to a cutoff, and the known inputs over the horizon. There
is a search at the first cutoff, and another whenever the history has grown by half. In between the model is refitted.
FOLDER holds each task's table, and tasks.json describes them: see docs/data-sources.md.
"""

import argparse
import json
import logging
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cases import definitions
from benchmarks.local import local_search
from benchmarks.score import narxsearch, parse
from narxsearch import Model, Search, load

PEER = "Chronos-2"
DECILES = np.linspace(0.1, 0.9, 9)
LEVELS = (20, 40, 60, 80)
# The deciles, as the ends of central intervals around the forecast.
SUFFIXES = [*(f"_lo_{level}" for level in LEVELS[::-1]), "", *(f"_hi_{level}" for level in LEVELS)]
GROWTH = 1.5
Searcher = Callable[[dict[str, Any], pd.DataFrame], Model]


def entries(folder: Path) -> dict[str, dict[str, Any]]:
    """Return the tasks by name."""
    return json.loads(definitions(folder, "tasks.json").read_text())  # type: ignore[no-any-return]


@dataclass
class Task:
    """One entry of tasks.json, with its table."""

    entry: dict[str, Any]
    table: pd.DataFrame

    @staticmethod
    def read(folder: Path, name: str) -> "Task":
        entry = entries(folder)[name]
        return Task(entry, pd.read_csv(folder / entry["file"], parse_dates=["ds"]))

    def settings(self) -> dict[str, Any]:
        """Return the keywords of the search."""
        entry = self.entry
        columns = {"inputs": entry["known_covariates"], "past_inputs": entry["past_covariates"]}
        columns |= {"target": entry["target"], "id": ["unique_id"] * (entry["series"] > 1)}
        named = {keyword: ",".join(names) for keyword, names in columns.items() if names}
        return named | {"time": "ds", "horizon": entry["horizon"], "metric": "mase", "test": 0}

    def windows(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Yield the rows up to each cutoff, and those of the horizon after it."""
        for cutoff in self.entry["cutoffs"]:
            later = self.table.ds > cutoff
            yield self.table[~later], self.table[later].groupby("unique_id").head(self.entry["horizon"])

    def deciles(self, model: Model, past: pd.DataFrame, future: pd.DataFrame) -> np.ndarray:
        """Return the model's forecast of one window: [row of `future`, target, decile]."""
        known, rows = self.entry["known_covariates"], past
        if known:
            rows = pd.concat([past, future[["unique_id", "ds", *known]]]).sort_index()
            rows[known] = rows.groupby("unique_id")[known].ffill()
        made = model.forecast(self.for_model(rows), level=list(LEVELS))
        if "unique_id" in made:
            made = made.set_index("unique_id").loc[future.unique_id.unique()]
        return np.stack([made[[name + end for end in SUFFIXES]].to_numpy(float) for name in self.entry["target"]], 1)

    def for_model(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows if self.entry["series"] > 1 else rows.drop(columns="unique_id")

    def errors(self, past: pd.DataFrame, future: pd.DataFrame, deciles: np.ndarray) -> np.ndarray:
        """Return one window's MASE and scaled quantile loss, each a mean over the targets."""
        targets = self.entry["target"]
        changes = past.groupby("unique_id")[targets].diff(self.entry["seasonality"]).abs()
        scale = changes.groupby(past.unique_id).mean().replace(0, np.nan).loc[future.unique_id].to_numpy()
        misses = (future[targets].to_numpy(float)[..., None] - deciles) / scale[..., None]
        pinball = 2 * np.maximum(DECILES * misses, (DECILES - 1) * misses)
        return np.nanmean([np.abs(misses[..., len(LEVELS)]), pinball.mean(axis=2)], axis=1).mean(axis=1)


def measure(task: Task, search: Searcher, refit: bool = True) -> np.ndarray:
    """Return the best model's MASE and scaled quantile loss, each over that of the peer."""
    errors, searched = [], 0
    for past, future in task.windows():
        if len(past) >= GROWTH * searched:
            searched, found = len(past), search(task.settings(), task.for_model(past))
        model = found.refit(task.for_model(past)) if refit and len(past) > searched else found
        errors.append(task.errors(past, future, task.deciles(model, past, future)))
    return np.mean(errors, axis=0) / [task.entry["published"][PEER][metric] for metric in ("MASE", "SQL")]


def by_command(flags: list[str], settings: dict[str, Any], rows: pd.DataFrame) -> Model:
    """Search with the installed command, on one core."""
    words = [word for keyword, value in settings.items() for word in ("--" + keyword.replace("_", "-"), value)]
    with tempfile.TemporaryDirectory() as name:
        rows.to_csv(Path(name) / "rows.csv", index=False)
        narxsearch("search", "rows.csv", *words, "--workers", 1, "--out", "run", *flags, cwd=Path(name))
        return load(Path(name) / "run/best.json")


def in_process(budget: str, settings: dict[str, Any], rows: pd.DataFrame) -> Model:
    """Search in this process, where the budget counts CPU time."""
    return local_search(Search(**settings, budget=budget), rows).final_models.best.model  # type: ignore[return-value]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", nargs="*")
    parser.add_argument("--budget", default="60s")
    parser.add_argument("--local", action="store_true", help="search in this process, by CPU time, without flags")
    parser.add_argument("--no-refit", action="store_true", help="keep a model's weights between searches")
    options, flags = parse(parser)
    logging.getLogger("narxsearch").setLevel(logging.ERROR)
    search = partial(by_command, ["--budget", options.budget, *flags])
    search = partial(in_process, options.budget) if options.local else search
    ratios = []
    print(f"{'over ' + PEER:24} MASE  quantile loss")
    for name in options.tasks or entries(options.data):
        ratios.append(measure(Task.read(options.data, name), search, not options.no_refit))
        print(f"{name:24} {ratios[-1][0]:.3f} {ratios[-1][1]:.3f}", flush=True)
    print("{:24} {:.3f} {:.3f}".format("geometric mean", *np.exp(np.log(ratios).mean(axis=0))))


if __name__ == "__main__":
    main()
