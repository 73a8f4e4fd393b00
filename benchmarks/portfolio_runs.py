"""Runs a pool of candidates on many series, and stores their predictions for `benchmarks.portfolio` to choose from.

python -m benchmarks.portfolio_runs DATA STORE [NAME or forecast or plant ...]
"""

import json
import logging
import math
import sys
import time
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from narxsearch.evaluation.folds import origins_in
from threadpoolctl import threadpool_limits

from benchmarks.cases import load_cases
from benchmarks.generated import generated
from benchmarks.generated_plants import generated_plants
from benchmarks.portfolio_pools import forecast_pool, free_run_pool
from narxsearch.evaluation.trial import Trial
from narxsearch.models.engines.engine import compile_kernel
from narxsearch.models.ensemble import Origins
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.design import design
from narxsearch.search.portfolio import completed, kind_of
from narxsearch.search.spec import SearchSpec
from narxsearch.selection.refit import starts, trained_on
from narxsearch.selection.validation import joined
from narxsearch.series.recordings import Span

TRIAL_SECONDS, LATER_SHARE = 2.5, 0.22
FROM_PANELS = {
    "m3_monthly": 8,
    "m3_quarterly": 5,
    "tourism_monthly": 5,
    "hospital": 3,
    "orange_juice": 4,
    "m4_hourly": 3,
}


class Task(NamedTuple):
    training: pd.DataFrame
    frame: pd.DataFrame  # holds the later rows, from `start` on
    start: int
    keywords: dict[str, Any]


def tasks(data: Path) -> Iterator[tuple[str, Task]]:
    """The open cases, series drawn from the open panels, and generated ones."""
    for case in load_cases(data):
        task = {"horizon": case.horizon} if case.horizon else {"simulate": True}
        keywords = {"target": case.targets, "inputs": case.inputs, "time": case.time, **task}
        yield case.name, Task(case.training(), *case.evaluation(), keywords)
    panels = tomllib.loads(Path(__file__).with_name("panels.toml").read_text())
    others = generated(3) | generated_plants()
    for name, count in FROM_PANELS.items():
        panel, rows = panels[name], pd.read_csv(data / "panels" / panels[name]["file"])
        sizes = rows.groupby("unique_id").size()
        for place, series in enumerate(sizes[sizes >= 56].sample(count, random_state=0).index):
            frame = rows[rows.unique_id == series].drop(columns="unique_id")
            horizon = min(panel["horizon"], 24 if len(frame) > 500 else 12, len(frame) // 12)
            others[f"{name}-{place}"] = frame, {"horizon": horizon, "inputs": panel.get("inputs", []), "time": "ds"}
    for name, (frame, keywords) in others.items():
        start = round((1 - LATER_SHARE) * len(frame))
        yield name, Task(frame[:start], frame, start, {"target": "y", **keywords})


def run(task: Task, entries: list[dict[str, Any]]) -> dict[str, Any]:
    """Each candidate's predictions on the folds, the holdout and the later rows, the baselines' last."""
    spec = SearchSpec(**task.keywords, test=0)
    context = SearchContext.of(spec, read_dataset(spec, task.training))
    problem = context.problem
    whole = problem.over(read_dataset(spec, task.frame).recordings)
    later = origins_in([Span(task.start, whole.rows)], whole.spans, problem.horizon, min(task.start, 50))
    splits = [fold.validation for fold in (*problem.folds, *filter(None, [problem.holdout]))]
    origins = Origins(*np.hstack([np.array(part) for part in splits]))
    trials = []
    for index, entry in enumerate(entries):
        begun = time.monotonic()
        candidate = replace(design(context, completed(context, entry), index), seconds=TRIAL_SECONDS)
        trials.append(Trial(index, candidate, replace(candidate.run(problem), seconds=time.monotonic() - begun)))
    trials += baselines(context)
    validation = np.full(
        (len(trials), len(problem.targets), len(origins.origin), origins.steps), np.nan, dtype=np.float32
    )
    test = np.full((len(trials), len(problem.targets), len(later.origin), later.steps), np.nan, dtype=np.float32)
    for index, trial in enumerate(trials):
        if fits := list(trial.outcome.fits):
            final = trained_on(
                problem,
                trial,
                starts(problem, trial)[0],
                problem.spans,
                time.monotonic() + TRIAL_SECONDS / 4,
                brief=True,
            )
            parts = [problem.predict(fit, at) for fit, at in zip([*fits, fits[0]], splits, strict=False)]
            validation[index] = joined(parts)
            test[index] = whole.predict(final, later)
    return {
        "kind": kind_of(context),
        "entries": json.dumps(entries),
        "validation": validation,
        "actual": problem.actual(origins),
        "origins": np.array(origins),
        "recency": problem.recency(origins),
        "fold": np.repeat(np.arange(len(splits)), [len(part.origin) for part in splits]),
        "folds": len(problem.folds),
        "test": test,
        "later": whole.actual(later),
        "later_origins": np.array(later),
        "values": whole.targets,
        "spread": problem.spread,
        "extrapolates": [trial.outcome.extrapolates for trial in trials],
        "seconds": [trial.outcome.seconds for trial in trials],
        "weights": [trial.weights for trial in trials],
        "hidden": [trial.outcome.hidden for trial in trials],
        "score": [min(trial.outcome.score, math.inf) for trial in trials],
    }


def main(data: str, store: str, *names: str) -> None:
    """A series that another process has begun is skipped, so several may share the work."""
    logging.disable(logging.WARNING)
    compile_kernel()
    Path(store).mkdir(exist_ok=True)
    for name, task in tasks(Path(data)):
        path = Path(store) / f"{name}.npz"
        if (
            not names or {name, "forecast" if "horizon" in task.keywords else "plant"} & set(names)
        ) and not path.exists():
            path.touch()
            with threadpool_limits(1), patch.object(time, "monotonic", time.process_time), np.errstate(all="ignore"):
                np.savez(path, **run(task, forecast_pool() if "horizon" in task.keywords else free_run_pool()))
            print(name, round(time.process_time()), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
