"""The files that a search leaves: its models, trials.csv and result.json."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from narxsearch.files import write_whole
from narxsearch.search.conclusion import Conclusion, Finalist
from narxsearch.search.records import trial_row, trial_settings
from narxsearch.search.study import Study
from narxsearch.series.writing import csv_text
from narxsearch.training.trial import Trial

# A gain over a baseline smaller than this is no win.
MARGIN = 0.01


def write_trials(folder: Path, trials: Sequence[Trial]) -> None:
    if trials:
        rows = [(trial_row(trial), trial_settings(trial)) for trial in trials]
        frame = pd.DataFrame([{**row, **settings, **row} for row, settings in rows], dtype=object)
        write_whole(folder / "trials.csv", csv_text(frame))


def write_models(folder: Path, conclusion: Conclusion) -> None:
    conclusion.best.model.save(folder / "best.json")
    conclusion.minimal.model.save(folder / "minimal.json")
    (folder / "front").mkdir(exist_ok=True)
    current = {folder / _front_name(finalist): finalist.model for finalist in conclusion.front}
    for path, model in current.items():
        model.save(path)
    # An extended search outdates some of its earlier front.
    for path in set((folder / "front").glob("[0-9][0-9][0-9][0-9]*-weights.json")) - current.keys():
        path.unlink()


def _front_name(finalist: Finalist) -> str:
    return f"front/{finalist.choice.trials[0].weights:04d}-weights.json"


def summarise(study: Study, trials: Sequence[Trial], conclusion: Conclusion) -> dict[str, Any]:
    def described(finalist: Finalist, file: str) -> dict[str, Any]:
        about = finalist.model.about
        named = {"model": file, "family": about["family"], "trial": about.get("trial"), "lags": finalist.model.lags}
        return {**named, **finalist.scores()}

    statuses = [trial.outcome.status for trial in trials]
    return {
        "trials": len(trials),
        "stopped": statuses.count("stopped"),
        "failed": statuses.count("failed"),
        "data": study.dataset.files,
        "targets": study.problem.roles.targets,
        "horizon": study.problem.horizon,
        "search_rows": study.problem.rows,
        "test_rows": study.dataset.recordings.rows - study.problem.rows,
        "verdict": verdict(conclusion),
        "best": described(conclusion.best, "best.json"),
        "minimal": described(conclusion.minimal, "minimal.json"),
        "front": [described(finalist, _front_name(finalist)) for finalist in conclusion.front],
        "baselines": {name: finalist.scores() for name, finalist in conclusion.baselines.items()},
    }


def verdict(conclusion: Conclusion) -> str:
    """One sentence, from the test rows where there are any."""

    def error(finalist: Finalist) -> float:
        return (finalist.test or finalist.choice).error

    best, rows = conclusion.best, "test" if conclusion.best.test else "validation"
    if not conclusion.baselines:
        return f"The best model has {best.model.weights} weights; every baseline diverged."
    name, rival = min(conclusion.baselines.items(), key=lambda entry: error(entry[1]))
    name = name.replace("-", " ")
    if not error(best) < (1 - MARGIN) * error(rival):
        return f"No network beats the {name} baseline on the {rows} rows."
    return (
        f"The best model ({best.model.weights} weights) has {100 * (1 - error(best) / error(rival)):.3g} % less error "
        f"on the {rows} rows than the {name} baseline; the minimal one has {conclusion.minimal.model.weights} weights."
    )


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_whole(folder / "result.json", json.dumps(_finite(summary), indent=1) + "\n")


def _finite(value: Any) -> Any:
    """JSON has no word for infinity."""
    if isinstance(value, dict):
        return {key: _finite(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
