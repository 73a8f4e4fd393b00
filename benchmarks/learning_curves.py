"""Takes a pool of candidates through every rung on many series, for `benchmarks.portfolio` and `benchmarks.replay`.

python -m benchmarks.learning_curves DATA STORE [NAME or forecast or plant ...]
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
from threadpoolctl import threadpool_limits

from benchmarks.cases import load_cases
from benchmarks.generated import generated
from benchmarks.generated_plants import generated_plants
from benchmarks.portfolio_pools import forecast_pool, free_run_pool
from narxsearch.evaluation.candidate import COMPLETE, Candidate
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.engines.engine import compile_kernel
from narxsearch.models.ensemble import Origins
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.design import design
from narxsearch.search.halving import continues, merged, step
from narxsearch.search.portfolio import completed, kind_of
from narxsearch.search.spec import SearchSpec
from narxsearch.selection.refit import starts

STEP_SECONDS, RUNGS, LATER_SHARE = 1.2, COMPLETE + 2, 0.22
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


def later_rows(context: SearchContext, task: Task) -> tuple[Problem, Origins]:
    """Return the problem over all of the task's rows, and the origins of those that the search has not seen."""
    problem, rows = context.problem, read_dataset(context.spec, task.frame).recordings
    whole, first = problem.over(rows, problem.table, learnt=False), task.start
    if not problem.task.measured:
        return whole, Origins(*np.array([[max(first - 50, 0)], [first], [whole.rows]]))
    origins = np.arange(first, whole.rows, problem.task.steps)
    return whole, Origins(0 * origins, origins, np.minimum(origins + problem.task.steps, whole.rows))


def trained(problem: Problem, number: int, candidate: Candidate, curve: np.ndarray) -> Trial:
    """Return the trial after its last rung. `curve` gets each step's score, rate of falling and seconds."""
    trial = None
    for rung in range(RUNGS) if continues(candidate) else [COMPLETE]:
        begun = time.monotonic()
        now = step(trial.candidate if trial else candidate, rung, trial.outcome if trial else None)
        outcome = replace(replace(now, seconds=STEP_SECONDS).run(problem), seconds=time.monotonic() - begun)
        curve[rung] = outcome.score, outcome.falling, outcome.seconds
        trial = merged(trial, number, now, outcome, timed=True)
        if outcome.status == "failed":
            break
    return trial


def run(task: Task, entries: list[dict[str, Any]]) -> dict[str, Any]:
    """Each candidate's learning curve, and its errors on the later rows, the baselines' last."""
    spec = SearchSpec(**task.keywords, test=0)
    context = SearchContext.of(spec, read_dataset(spec, task.training))
    whole, later = later_rows(context, task)
    curves = np.tile([math.inf, 0.0, 0.0], (len(entries), RUNGS, 1))
    trials = [
        trained(context.problem, index, design(context, completed(context, entry), index), curves[index])
        for index, entry in enumerate(entries)
    ]
    trials += baselines(context)
    misses = np.full((len(trials), whole.misses(whole.actual(later), later).size), math.inf, dtype=np.float32)
    for index, trial in enumerate(trials):
        if trial.outcome.status == "ok":
            misses[index] = whole.misses(whole.predict(starts(trial)[0], later), later, "rmse").ravel()
    return {
        "kind": kind_of(context),
        "entries": json.dumps(entries),
        "curves": curves,
        "misses": misses[:, ~np.isnan(misses).any(axis=0)],
        "score": [trial.outcome.score if trial.outcome.status == "ok" else math.inf for trial in trials],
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
