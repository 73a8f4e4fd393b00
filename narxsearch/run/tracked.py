"""What MLflow's parent run is told of a search, at its start and at its end."""

import hashlib
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import numpy as np

from narxsearch.errors import InputError
from narxsearch.run.folder import SERIES_FILE
from narxsearch.search.context import SearchContext
from narxsearch.text import counted, shortened
from narxsearch.tracking.entries import COMPARISON_TAG
from narxsearch.tracking.tracker import ModelFile, Tracker
from narxsearch.version import __version__

# About the longest that Ray and the first trial take to start.
START_SECONDS = 10.0
SCORES = ("validation_error", "test_error", "weights")
METRICS = ("rmse", "mae", "mase", "mape", "sql", "fit")


def abandon_tracker(tracker: Tracker, error: type[BaseException] | None, was_finished: bool) -> None:
    """Close MLflow's run if nothing else has."""
    unchanged = was_finished and error is InputError
    tracker.close("FINISHED" if unchanged else "KILLED" if error is KeyboardInterrupt else "FAILED", {}, {}, [], {}, [])


def open_tracker(folder: Path, manifest: dict[str, Any], context: SearchContext) -> Tracker:
    """Start logging the search, with its settings, data and versions."""
    spec, roles, dataset = context.spec, context.problem.roles, context.dataset
    given = {name: value for name, value in manifest["spec"].items() if value not in (None, [], {})}
    given.pop("reader_version", None)
    params = {
        **given,
        "sampler": manifest.get("sampler"),
        "target": ",".join(roles.targets),
        "rows": dataset.recordings.rows,
        "task": context.problem.task.describe(),
        "metric": context.problem.metric,
        "test_span": _test_span(context),
    }
    if dataset.index:
        params["series_count"] = len(dataset.index.ids)
    params |= {"data": ", ".join(dataset.files) or "in memory", "data_digest": manifest["digest"]}
    data = {"name": dataset.name, "digest": manifest["digest"], "files": dataset.files, "rows": params["rows"]}
    tags = {f"version.{name}": version(name) for name in ("ray", "optuna", "mlflow", "deap", "numba", "numpy", "torch")}
    tags |= {"version.narxsearch": __version__, "version.python": platform.python_version()}
    tags[COMPARISON_TAG] = _comparison(context, params)
    name, uri = spec.name or folder.resolve().name, str(spec.tracking_uri)
    return Tracker(folder, uri, spec.experiment, manifest["id"], name, params, tags, data, START_SECONDS)


def _test_span(context: SearchContext) -> str:
    """Return the first and the last test row, by their times if they have dates."""
    if (test := context.splitter.splits.get("test")) is None:
        return "none"
    rows, scored = context.dataset.recordings, test.start < test.stop
    starts = context.splitter.as_series(rows).offsets[:-1]
    first, last = (starts + test.start)[scored], (starts + test.stop - 1)[scored]
    if rows.seconds is not None:
        times = np.array([rows.seconds[first].min(), rows.seconds[last].max()]).astype("datetime64[s]")
        return " to ".join(np.datetime_as_string(times, "auto")).replace("T", " ")
    if context.dataset.index:
        return f"the last {counted((last - first + 1).sum(), 'row')} of {scored.sum():,} series"
    return f"rows {first[0] + 1} to {last[0] + 1}"


def _comparison(context: SearchContext, params: dict[str, Any]) -> str:
    """Return a label that searches share if they score the same predictions, whatever their inputs and metric."""
    rows, splitter = context.dataset.recordings, context.splitter
    split = splitter.splits.get("test") or splitter.splits["validation"]
    digest = hashlib.sha256(repr((params["task"], params.get("stride", 1))).encode())
    for values in (rows.targets, rows.offsets, split.start, split.stop, np.sort(splitter.sample)):
        digest.update(np.nan_to_num(np.asarray(values, dtype=float), nan=np.inf).tobytes())
    return f"{shortened(params['target'], 60)}, {params['task']}, test {params['test_span']} ({digest.hexdigest()[:6]})"


def upload_models(tracker: Tracker, folder: Path, summary: dict[str, Any]) -> None:
    """Start to upload the models, the front and the table of trials, which must be final."""
    tracker.upload(*_results(folder, summary))


def close_tracker(
    tracker: Tracker, status: Literal["FINISHED", "KILLED"], folder: Path, summary: dict[str, Any]
) -> bool:
    """Log the results and end the run. Return False if the log lacks something that `resume` alone would add."""
    if not summary:
        return tracker.close(status, {}, {}, [], {}, []) or tracker.refused()
    # Evolution logs its best trial's size as `best_weights` too, so the best model's has a name of its own.
    metrics = {"trials": summary["trials"], "best_model_weights": summary["best"]["weights"]}
    for name, scores in {"best": summary["best"], "minimal": summary["minimal"], **summary["baselines"]}.items():
        metrics |= {f"{name.replace('-', '_')}_{key}": value for key, value in _metrics(scores, summary).items()}
    files, models, front = _results(folder, summary)
    files += [folder / "report.html", folder / "result.json"]
    return tracker.close(status, metrics, {"verdict": summary["verdict"]}, files, models, front) or tracker.refused()


def _metrics(scores: dict[str, Any], summary: dict[str, Any]) -> dict[str, Any]:
    """Return a model's size, its errors by name as means over the targets, and its ratio to the best baseline."""
    metrics = {key: scores.get(key) for key in SCORES}
    for stage in ("validation", "test"):
        for name in METRICS:
            values = [of_target.get(name) for of_target in (scores.get(stage) or {}).values()]
            if values and None not in values:
                metrics[f"{stage}_{name}"] = sum(values) / len(values)
        error, rivals = scores.get(f"{stage}_error"), [b.get(f"{stage}_error") for b in summary["baselines"].values()]
        if error is not None and (least := min((rival for rival in rivals if rival is not None), default=0)):
            metrics[f"{stage}_ratio_to_baseline"] = error / least
    return metrics


def _results(folder: Path, summary: dict[str, Any]) -> tuple[list[Path], dict[str, ModelFile], list[int]]:
    models = {}
    for name in ("best", "minimal"):
        scores = summary[name]
        params = {"family": scores["family"], "target": ",".join(summary["targets"]), "horizon": summary["horizon"]}
        models[name] = ModelFile(folder / f"{name}.json", _metrics(scores, summary), params)
    files = [*(model.path for model in models.values()), folder / "front", folder / "trials.csv"]
    files += [folder / SERIES_FILE] * ("series" in summary)
    return files, models, [row["trial"] for row in summary["front"]]
