"""What MLflow's parent run is told of a search, at its start and at its end."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from narxsearch.errors import InputError
from narxsearch.run.folder import SERIES_FILE
from narxsearch.search.context import SearchContext
from narxsearch.tracking.tracker import ModelFile, Tracker
from narxsearch.version import __version__

# About the longest that Ray and the first trial take to start.
START_SECONDS = 10.0
SCORES = ("validation_error", "test_error", "weights")


def abandon_tracker(tracker: Tracker, error: type[BaseException] | None, was_finished: bool) -> None:
    """Close MLflow's run if nothing else has."""
    unchanged = was_finished and error is InputError
    tracker.close("FINISHED" if unchanged else "KILLED" if error is KeyboardInterrupt else "FAILED", {}, {}, [], {}, [])


def open_tracker(folder: Path, manifest: dict[str, Any], context: SearchContext) -> Tracker:
    """Start logging the search, with its settings, data and versions."""
    spec, roles = context.spec, context.problem.roles
    given = {name: value for name, value in manifest["spec"].items() if value not in (None, [], {})}
    given.pop("reader_version", None)
    params = {
        **given,
        "sampler": manifest.get("sampler"),
        "target": ",".join(roles.targets),
        "rows": context.dataset.recordings.rows,
    }
    if context.dataset.index:
        params["series_count"] = len(context.dataset.index.ids)
    params |= {"data": ", ".join(context.dataset.files) or "in memory", "data_digest": manifest["digest"]}
    tags = {f"version.{name}": version(name) for name in ("ray", "optuna", "mlflow", "deap", "numba", "numpy", "torch")}
    tags |= {"version.narxsearch": __version__, "version.python": platform.python_version()}
    task = context.problem.task.describe()
    name = f"{context.dataset.name}: {', '.join(roles.targets)}, {task}"
    return Tracker(folder, str(spec.tracking_uri), spec.experiment, manifest["id"], name, params, tags, START_SECONDS)


def upload_models(tracker: Tracker, folder: Path, summary: dict[str, Any]) -> None:
    """Start to upload the models, the front and the table of trials, which must be final."""
    tracker.upload(*_results(folder, summary))


def close_tracker(
    tracker: Tracker, status: Literal["FINISHED", "KILLED"], folder: Path, summary: dict[str, Any]
) -> bool:
    """Log the results and end the run. Return whether MLflow has it all."""
    if not summary:
        return tracker.close(status, {}, {}, [], {}, [])
    # Evolution logs its best trial's size as `best_weights` too, so the best model's has a name of its own.
    metrics = {"trials": summary["trials"], "best_model_weights": summary["best"]["weights"]}
    for name, scores in {"best": summary["best"], "minimal": summary["minimal"], **summary["baselines"]}.items():
        metrics |= {f"{name.replace('-', '_')}_{key}": scores.get(key) for key in SCORES}
    files, models, front = _results(folder, summary)
    files += [folder / "report.html", folder / "result.json"]
    return tracker.close(status, metrics, {"verdict": summary["verdict"]}, files, models, front)


def _results(folder: Path, summary: dict[str, Any]) -> tuple[list[Path], dict[str, ModelFile], list[int]]:
    models = {}
    for name in ("best", "minimal"):
        scores = summary[name]
        params = {"family": scores["family"], "target": ",".join(summary["targets"]), "horizon": summary["horizon"]}
        models[name] = ModelFile(folder / f"{name}.json", {key: scores.get(key) for key in SCORES}, params)
    files = [*(model.path for model in models.values()), folder / "front", folder / "trials.csv"]
    files += [folder / SERIES_FILE] * ("series" in summary)
    return files, models, [row["trial"] for row in summary["front"]]
