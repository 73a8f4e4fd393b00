"""What MLflow's parent run is told of a search, at its start and at its end."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from narxsearch.errors import InputError
from narxsearch.search.context import SearchContext
from narxsearch.tracking.tracker import Tracker
from narxsearch.version import __version__

# About the longest that Ray and the first trial take to start.
START_SECONDS = 10.0


def abandon_tracker(tracker: Tracker, error: type[BaseException] | None, was_finished: bool) -> None:
    """Closes MLflow's run if nothing else has."""
    unchanged = was_finished and error is InputError
    tracker.close("FINISHED" if unchanged else "KILLED" if error is KeyboardInterrupt else "FAILED", {}, {}, [], {}, [])


def open_tracker(folder: Path, manifest: dict[str, Any], context: SearchContext) -> Tracker:
    spec, roles = context.spec, context.problem.roles
    given = {name: value for name, value in manifest["spec"].items() if value not in (None, [], {})}
    params = {**given, "target": ",".join(roles.targets), "rows": context.dataset.recordings.rows}
    params |= {"data": ", ".join(context.dataset.files) or "in memory", "data_digest": manifest["digest"]}
    tags = {f"version.{name}": version(name) for name in ("ray", "optuna", "mlflow", "deap", "numba", "numpy", "torch")}
    tags |= {"version.narxsearch": __version__, "version.python": platform.python_version()}
    task = f"{context.problem.horizon} ahead" if context.problem.horizon else "free run"
    name = f"{context.dataset.name}: {', '.join(roles.targets)}, {task}"
    return Tracker(folder, str(spec.tracking_uri), spec.experiment, manifest["id"], name, params, tags, START_SECONDS)


def close_tracker(
    tracker: Tracker, status: Literal["FINISHED", "KILLED"], folder: Path, summary: dict[str, Any]
) -> bool:
    if not summary:
        return tracker.close(status, {}, {}, [], {}, [])
    metrics = {"trials": summary["trials"]}
    for name, scores in {"best": summary["best"], "minimal": summary["minimal"], **summary["baselines"]}.items():
        wanted = [key for key in ("validation_error", "test_error", "weights") if scores.get(key) is not None]
        metrics |= {f"{name.replace('-', '_')}_{key}": scores[key] for key in wanted}
    models = {name: folder / f"{name}.json" for name in ("best", "minimal")}
    files = [*models.values(), *(folder / name for name in ("front", "report.html", "trials.csv", "result.json"))]
    front = [row["trial"] for row in summary["front"]]
    return tracker.close(
        status, metrics, {"verdict": summary["verdict"]}, [f for f in files if f.exists()], models, front
    )
