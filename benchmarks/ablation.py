"""Switches off each rule that chooses the best model, in turn, on the trials of short searches.

python -m benchmarks.ablation DATA STORE [NAME or forecasts or plants or panels ...]

The cases are those of `benchmarks.learning_curves`, and the open panels. Each is searched once, and its trials are kept
in STORE. Each member is its best fold's fit, with no final fit. A figure is the change of the error on the later rows,
averaged in logarithms, with its standard error: a rule pays where it is positive.
"""

import logging
import pickle
import sys
import time
import tomllib
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.learning_curves import Task, later_rows, tasks
from benchmarks.local import _searched
from narxsearch import Search
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.engines.engine import compile_kernel
from narxsearch.models.ensemble import Origins, combined
from narxsearch.search import design, space
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.own_fits import stage_table
from narxsearch.search.portfolio import starting_portfolio
from narxsearch.selection import ensemble, policy
from narxsearch.selection.final_models import choose, choose_best, validated
from narxsearch.selection.refit import starts
from narxsearch.selection.validation import Validation

SECONDS = {"forecasts": 5.5, "plants": 7.0, "panels": 20.0}
# The place in the pooled portfolio of a network of the usual size.
USUAL_NETWORK = 4


class Searched(NamedTuple):
    context: SearchContext
    problem: Problem  # of the validation rows
    trials: list[Trial]
    baselines: list[Trial]
    whole: Problem  # with the later rows
    later: Origins

    def log_error(self, predicted: np.ndarray) -> float:
        return np.log(self.whole.error(self.whole.losses(predicted, self.later), self.whole.weights(self.later)))


def cases(data: Path) -> Iterator[tuple[str, str, Task]]:
    """Each case's kind, name and task. A panel's later rows are its search's test rows: about one horizon."""
    for name, task in tasks(data):
        yield "forecasts" if "horizon" in task.keywords else "plants", name, task
    for name, panel in tomllib.loads(Path(__file__).with_name("panels.toml").read_text()).items():
        frame = pd.read_csv(data / "panels" / panel["file"])
        keywords = {"id": "unique_id", "time": "ds", "target": "y", "inputs": panel.get("inputs", [])}
        keywords |= {"horizon": panel["horizon"], "test": panel["horizon"] / frame.groupby("unique_id").size().median()}
        yield "panels", f"{name}-panel", Task(frame, frame, 0, keywords)


def searched(task: Task, seconds: float) -> Searched:
    search = Search(**{"test": 0, **task.keywords}, budget=seconds)
    with patch.object(time, "monotonic", time.process_time):
        context = SearchContext.of(search, read_dataset(search, task.training))
        plain = list(baselines(context))
        state = _searched(context, seconds, None, plain)
    validation, plain = validated(context, plain, state.series_fits)
    found = context, validation.problem, state.in_order(), plain
    if not context.pooled:
        return Searched(*found, *later_rows(context, task))
    splitter, data, split = context.splitter, context.recordings, context.splitter.splits["test"]
    table = stage_table(context, data, "test", splitter.sample, state.series_fits)
    rows = splitter.rows(data, splitter.sample, split.trained, split.stop)
    whole = context.problem.over(rows, table, learnt=False)
    return Searched(*found, whole, splitter.origins(rows, whole.task, splitter.sample, split))


def switches() -> dict[str, AbstractContextManager]:
    one, many = policy.ONE_SERIES, policy.MANY_SERIES
    swapped = {"ONE_SERIES": one._replace(within=many.within), "MANY_SERIES": many._replace(within=one.within)}
    return {
        "none": nullcontext(),
        "selection bias": patch.object(policy, "SELECTION_BIAS", 0),
        "holdout": patch.object(Validation, "with_holdout", lambda self, trial, score: score),
        "weights from the scores": patch.object(policy, "SCORE_POWER", 0),
        "stacking": patch.object(policy, "ROWS_TO_STACK", 1e12),
        "winsorising": patch.object(ensemble, "COMBINE", "mean"),
        "places for the sweep": patch.multiple(policy, LEADERS=policy.LEADERS + policy.SWEPT, SWEPT=0),
        "a reach of its own": patch.multiple(policy, **swapped),
        "Theta's least weight": patch.object(policy, "MANY_SERIES", many._replace(theta=0)),
    }


def ablated(case: Searched) -> pd.Series:
    """Return the logarithm of the best model's error under each switch, less that under none."""
    validation, whole, later, predicted, logs = Validation(case.problem), case.whole, case.later, {}, {}
    groups = whole.table["group"][:, whole.table.series_of(later.first)].astype(int)
    for name, switch in switches().items():
        with switch:
            best = choose_best(case.context, validation, case.trials, case.baselines)[0]
            new = [trial for trial in best.trials if trial.number not in predicted]
            predicted |= {trial.number: whole.predict(starts(trial)[0], later) for trial in new}
            members = np.array([predicted[trial.number] for trial in best.trials])
            logs[name] = case.log_error(combined(members, best.ensemble_weights.T[:, groups, None], ensemble.COMBINE))
    changes = pd.Series(logs).drop("none") - logs["none"]
    if case.context.pooled:
        changes["Adam's long fit"] = with_effort(case, {}) - with_effort(case, design.LONG_FIT)
        changes = pd.concat([changes, of_the_minimal(case, validation)])
    return changes


def stored(path: Path, task: Task, seconds: float) -> Searched:
    if not path.exists():
        path.write_bytes(pickle.dumps(tuple(searched(task, seconds))))
    return Searched(*pickle.loads(path.read_bytes()))


def best_error(case: Searched) -> float:
    best = choose_best(case.context, Validation(case.problem), case.trials, case.baselines)[0]
    return case.log_error(case.whole.predict(best.of_starts(), case.later))


def of_the_minimal(case: Searched, validation: Validation) -> pd.Series:
    """Return how the logarithms of a pooled minimal model's error and size change with each value for one series."""
    found = {}
    for name in ("", "size_price", "most_weights"):
        changed = {name: getattr(policy.ONE_SERIES, name)} if name else {}
        with patch.object(policy, "MANY_SERIES", policy.MANY_SERIES._replace(**changed)):
            minimal = choose(case.context, validation, case.trials, case.baselines)[1]
        found[name] = case.log_error(case.whole.predict(starts(minimal)[0], case.later)), np.log(minimal.weights)
    table = pd.DataFrame(found, index=["error", "weights"])
    changes = table.sub(table.pop(""), axis=0).stack()
    return changes.set_axis([f"the minimal model's {part}: {name}" for part, name in changes.index])


def with_effort(case: Searched, effort: dict[str, int]) -> float:
    """Return the logarithm of one pooled network's error."""
    with patch.object(design, "LONG_FIT", effort):
        candidate = design.design(case.context, starting_portfolio(case.context)[USUAL_NETWORK], 0)
    return case.log_error(case.whole.predict(candidate.run(case.context.problem).fits[0], case.later))


def main(data: str, store: str, *names: str) -> None:
    logging.disable(logging.WARNING)
    compile_kernel()
    Path(store).mkdir(exist_ok=True)
    found = {}
    for kind, name, task in cases(Path(data)):
        if not names or {name, kind} & set(names):
            with threadpool_limits(1), np.errstate(all="ignore"):
                case = stored(Path(store, f"{name}.pickle"), task, SECONDS[kind])
                changes = ablated(case)
                if kind == "panels":  # This one takes a search of its own.
                    with patch.object(space, "_pooled", lambda *_: {}):
                        other = stored(Path(store, f"{name}-usual-space.pickle"), task, SECONDS[kind])
                    changes["the pooled space"] = best_error(other) - best_error(case)
                found[kind, name] = 100 * changes
    by_kind = pd.DataFrame(found).T.groupby(level=0)
    print("% change of the error without each rule, on", by_kind.size().to_dict())
    print(by_kind.agg(["mean", "sem"]).T.unstack().round(1).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
