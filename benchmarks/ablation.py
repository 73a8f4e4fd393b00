"""Switches off each rule that chooses the final models, in turn, on the trials of short searches.

python -m benchmarks.ablation DATA [SECONDS] [NAME ...]

The cases are those of `benchmarks.learning_curves`. Each member is its best fold's fit, with no final fit. A figure is
the change of the error on the later rows, averaged in logarithms: a rule pays where it is positive.
"""

import logging
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.learning_curves import Task, later_rows, tasks
from benchmarks.local import local_search
from narxsearch import Search
from narxsearch.models.ensemble import combined
from narxsearch.selection import ensemble, final_models, policy
from narxsearch.selection.refit import starts
from narxsearch.selection.validation import Validation


def switches() -> dict[str, AbstractContextManager]:
    rule = policy.ONE_SERIES
    return {
        "none": nullcontext(),
        "selection bias": patch.object(policy, "SELECTION_BIAS", 0),
        "holdout": patch.object(Validation, "with_holdout", lambda self, trial, score: score),
        "stacking": patch.object(policy, "ROWS_TO_STACK", 1e12),
        "winsorising": patch.object(ensemble, "COMBINE", "mean"),
        "places for the sweep": patch.object(policy, "ONE_SERIES", rule._replace(leaders=20, swept=0)),
        "near the best": patch.object(policy, "ONE_SERIES", rule._replace(within=1e3)),
        "distance from the ensemble": patch.object(policy, "TRUST_IN_DISTANCE", 0),
    }


def ablated(task: Task, seconds: float) -> pd.DataFrame:
    """Return the logarithm of the best and the minimal model's errors under each switch, less that under none."""
    result = local_search(Search(**task.keywords, test=0, budget=seconds), task.training)
    whole, later = later_rows(result.context, task)
    validation, errors = Validation(result.context.problem, 1), {}
    plain = [trial for trial in result.baselines if trial.outcome.status == "ok"]
    for name, switch in switches().items():
        with switch, np.errstate(all="ignore"):
            best, minimal = final_models.choose(result.context, validation, result.trials, plain)
            *members, single = (whole.predict(starts(trial)[0], later) for trial in (*best.trials, minimal))
            together = combined(np.array(members), best.ensemble_weights[0][:, None, None, None], ensemble.COMBINE)
        errors[name] = [whole.error(whole.losses(predicted, later)) for predicted in (together, single)]
    logs = np.log(pd.DataFrame(errors, index=["best", "minimal"]).T)
    return (logs - logs.loc["none"]).drop("none")


def main(data: str, seconds: str = "6", *names: str) -> None:
    logging.disable(logging.WARNING)
    found = {
        ("forecasts" if "horizon" in task.keywords else "plants", name): ablated(task, float(seconds))
        for name, task in tasks(Path(data))
        if not names or name in names
    }
    changes = pd.concat(found).groupby(level=[0, 2], sort=False).mean()
    print(
        f"% change of the error without each rule, on {len(found)} cases:", (100 * np.expm1(changes)).round(1), sep="\n"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
