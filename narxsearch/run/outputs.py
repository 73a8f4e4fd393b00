"""The files that a search leaves: its models, trials.csv, series.csv and result.json."""

import json
import logging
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
from narxsearch.physics.description import KNOWN, PARAMETERS
from narxsearch.reading.writing import csv_text
from narxsearch.run.folder import SERIES_FILE
from narxsearch.run.records import trial_row, trial_settings
from narxsearch.run.series_outputs import BASELINE_NAMES, group_name, series_rows, unfitted_series
from narxsearch.search.context import SearchContext
from narxsearch.search.own_fits import OwnFits
from narxsearch.selection import policy
from narxsearch.selection.final_models import FinalModel, FinalModels, Scored
from narxsearch.selection.significance import gain_is_clear
from narxsearch.series.columns import some_series
from narxsearch.text import counted

log = logging.getLogger("narxsearch")


def write_trials(folder: Path, trials: Sequence[Trial]) -> None:
    if trials:
        rows = [(trial_row(trial), trial_settings(trial)) for trial in trials]
        frame = pd.DataFrame([{**row, **settings, **row} for row, settings in rows], dtype=object)
        write_whole(folder / "trials.csv", csv_text(frame))


def write_models(folder: Path, final_models: FinalModels) -> None:
    (folder / "front").mkdir(exist_ok=True)
    best, minimal = final_models.best.model, final_models.minimal.model
    front = {front_name(final): final.model for final in final_models.front}
    for name, model in {"best.json": best, "minimal.json": minimal, **front}.items():
        write_model(model, folder / name)
    # An extended search outdates some of its earlier front.
    for path in set((folder / "front").glob("[0-9][0-9][0-9][0-9]*-weights.json")) - {folder / name for name in front}:
        path.unlink()


def front_name(final: FinalModel) -> str:
    return f"front/{final.selection.trials[0].weights:04d}-weights.json"


def write_series(
    folder: Path, context: SearchContext, final_models: FinalModels, own_fits: OwnFits, threads: int
) -> None:
    """Write series.csv, if the search had many series."""
    if not (index := context.dataset.index):
        return
    table = series_rows(context, final_models, own_fits, threads)
    table = table.rename(columns=lambda name: f"{name}_" if name in index.ids else name)
    write_whole(folder / SERIES_FILE, csv_text(pd.concat([index.ids, table], axis=1)))
    if len(unfitted := unfitted_series(context, own_fits)):
        log.warning(
            f"The own models of {some_series(index.ids, unfitted)} keep their usual rates, as they were not fitted "
            "in time. `resume` with a further budget fits them."
        )


def summarise(context: SearchContext, trials: Sequence[Trial], final_models: FinalModels) -> dict[str, Any]:
    """Return the content of result.json."""

    def described(final: FinalModel, file: str) -> dict[str, Any]:
        about, lags = final.model.about, final.model.lags
        return {"model": file, "family": about["family"], "trial": about.get("trial"), "lags": lags} | final.scores()

    statuses, splitter = [trial.outcome.status for trial in trials], context.splitter
    returned = final_models.best.model, final_models.minimal.model
    summary = {
        "trials": len(trials),
        "stopped": statuses.count("stopped"),
        "failed": statuses.count("failed"),
        "data": context.dataset.files,
        "targets": context.problem.roles.targets,
        "hosts": Counter(trial.outcome.host for trial in trials if trial.outcome.host),
        "metric": context.problem.metric,
        "seasons": context.seasons,
        "horizon": context.problem.task.horizon,
        "search_rows": int(splitter.searched.sum()),
        "test_rows": int((splitter.lengths - splitter.searched).sum()) if final_models.best.test else 0,
        "verdict": verdict(context, final_models),
        "warnings": list(dict.fromkeys(warning for model in returned for warning in model.about.get("warnings", ()))),
        "best": described(final_models.best, "best.json"),
        "minimal": described(final_models.minimal, "minimal.json"),
        "front": [described(final, front_name(final)) for final in final_models.front],
        "baselines": {name: final.scores() for name, final in final_models.baselines.items()},
    }
    if final_models.compared:
        summary["compared"] = {kind: final.scores() for kind, final in final_models.compared.items()}
        summary |= {key: part for key, part in final_models.minimal.model.about.items() if key in (KNOWN, PARAMETERS)}
    if context.dataset.index:
        groups = Counter(sorted(final_models.best.model.table["group"].min(axis=0).tolist()))
        summary |= {"series": len(splitter.lengths), "scored_series": len(splitter.sample)}
        summary["groups"] = {group_name(group): count for group, count in groups.items()}
    return summary


def verdict(context: SearchContext, final_models: FinalModels) -> str:
    """Return one or two sentences on the best model against the best baseline, from the test rows if there are any."""
    best, rows = final_models.best, "test" if final_models.best.test else "validation"
    problem, origins = best.scored.problem, best.scored.origins
    if not final_models.baselines:
        return f"The best model has {counted(best.model.weights, 'weight')}; every baseline diverged."
    weights = problem.weights(origins, recent=False)
    losses = {name: problem.losses(final.scored.predicted, origins) for name, final in final_models.baselines.items()}
    name = min(losses, key=lambda name: problem.error(losses[name], weights))
    own, title = problem.losses(best.scored.predicted, origins), BASELINE_NAMES.get(name, name)
    ours, theirs = problem.error(own, weights), problem.error(losses[name], weights)
    if not ours < (1 - policy.MARGIN) * theirs:
        return f"No network beats the {title} baseline on the {rows} rows."
    times = sample_rows(context, best.scored, rows)[origins.rows()[0][origins.rows()[1]]]
    if index := context.dataset.index:  # On their common clock, or else counted back from each one's end.
        series, offsets = context.splitter.sample[problem.series_by_prediction(origins)], context.recordings.offsets
        times -= (offsets[1:] if index.positions is None else offsets[:-1] - index.positions)[series]
    clear = gain_is_clear(own * weights, losses[name] * weights, times, problem.task.correlated_rows)
    return (
        f"The best model ({counted(best.model.weights, 'weight')}) has {100 * (1 - ours / theirs):.3g} % less error "
        f"on the {rows} rows than the {title} baseline; the minimal one has "
        f"{counted(final_models.minimal.model.weights, 'weight')}."
    ) + " That gain is within the noise of these rows." * (not clear)


def sample_rows(context: SearchContext, part: Scored, stage: str) -> np.ndarray:
    """Return the data's row for each row of a stage's problem."""
    splitter, problem = context.splitter, part.problem
    stops, lengths = splitter.splits[stage].stop[splitter.sample], np.diff(problem.table.offsets, append=problem.rows)
    return splitter.as_series(context.recordings).rows_of(splitter.sample, stops - lengths, stops)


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
