"""The files that a search leaves: its models, trials.csv and result.json."""

import json
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.evaluation.trial import Trial
from narxsearch.files import write_whole
from narxsearch.models.file import write_model
from narxsearch.models.model import FittedModel
from narxsearch.reading.writing import csv_text
from narxsearch.run.records import trial_row, trial_settings
from narxsearch.search.context import SearchContext
from narxsearch.selection import policy
from narxsearch.selection.final_models import FinalModel, FinalModels
from narxsearch.selection.significance import gain_is_clear
from narxsearch.text import counted

BASELINE_NAMES = {"seasonal-naive": "seasonal naive", "ets": "ETS", "theta": "Theta"}


def write_trials(folder: Path, trials: Sequence[Trial]) -> None:
    if trials:
        rows = [(trial_row(trial), trial_settings(trial)) for trial in trials]
        frame = pd.DataFrame([{**row, **settings, **row} for row, settings in rows], dtype=object)
        write_whole(folder / "trials.csv", csv_text(frame))


def write_models(folder: Path, best: FittedModel, minimal: FittedModel, front: dict[str, FittedModel]) -> None:
    """`front` is by `front_name`."""
    (folder / "front").mkdir(exist_ok=True)
    for name, model in {"best.json": best, "minimal.json": minimal, **front}.items():
        write_model(model, folder / name)
    # An extended search outdates some of its earlier front.
    for path in set((folder / "front").glob("[0-9][0-9][0-9][0-9]*-weights.json")) - {folder / name for name in front}:
        path.unlink()


def front_name(trial: Trial) -> str:
    return f"front/{trial.weights:04d}-weights.json"


def model_entry(model: FittedModel, file: str) -> dict[str, Any]:
    """Return what result.json says of a saved model, but for its scores."""
    return {"model": file, "family": model.about["family"], "trial": model.about.get("trial"), "lags": model.lags}


def effort_entries(context: SearchContext, trials: Sequence[Trial]) -> dict[str, Any]:
    """Return what result.json says of the task and the trials."""
    statuses = [trial.outcome.status for trial in trials]
    return {
        "trials": len(trials),
        "stopped": statuses.count("stopped"),
        "failed": statuses.count("failed"),
        "data": context.dataset.files,
        "targets": context.problem.roles.targets,
        "hosts": Counter(trial.outcome.host for trial in trials if trial.outcome.host),
        "metric": context.problem.metric,
        "seasons": context.seasons,
        "horizon": context.problem.horizon,
    }


def summarise(context: SearchContext, trials: Sequence[Trial], final_models: FinalModels) -> dict[str, Any]:
    naive_errors = context.problem.naive_errors

    def described(final: FinalModel, file: str) -> dict[str, Any]:
        return model_entry(final.model, file) | final.scores(naive_errors)

    return {
        **effort_entries(context, trials),
        "search_rows": context.problem.rows,
        "test_rows": context.dataset.recordings.rows - context.problem.rows,
        "verdict": verdict(context, final_models),
        "best": described(final_models.best, "best.json"),
        "minimal": described(final_models.minimal, "minimal.json"),
        "front": [described(final, front_name(final.selection.trials[0])) for final in final_models.front],
        "baselines": {name: final.scores(naive_errors) for name, final in final_models.baselines.items()},
    }


def verdict(context: SearchContext, final_models: FinalModels) -> str:
    """Return one or two sentences on the best model against the best baseline, from the test rows if there are any."""
    best, rows = final_models.best, "test" if final_models.best.test else "validation"
    whole = context.problem.over(context.recordings) if best.test else context.problem

    def losses(final: FinalModel) -> np.ndarray:
        part = final.test or final.selection
        return whole.losses(part.predicted, part.origins)

    if not final_models.baselines:
        return f"The best model has {counted(best.model.weights, 'weight')}; every baseline diverged."
    name, rival = min(final_models.baselines.items(), key=lambda entry: whole.error(losses(entry[1])))
    name, ours, theirs = BASELINE_NAMES.get(name, name), whole.error(losses(best)), whole.error(losses(rival))
    if not ours < (1 - policy.MARGIN) * theirs:
        return f"No network beats the {name} baseline on the {rows} rows."
    noise = (
        ""
        if gain_is_clear(losses(best), losses(rival), whole.horizon)
        else " That gain is within the noise of these rows."
    )
    return (
        f"The best model ({counted(best.model.weights, 'weight')}) has {100 * (1 - ours / theirs):.3g} % less error "
        f"on the {rows} rows than the {name} baseline; "
        f"the minimal one has {counted(final_models.minimal.model.weights, 'weight')}.{noise}"
    )


def read_summary(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / "result.json").read_bytes()))


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_whole(folder / "result.json", json.dumps(_finite(summary), indent=1) + "\n")


def _finite(value: Any) -> Any:
    """JSON has no word for infinity."""
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
