"""A search from start to end: checks, the folder, Ray and MLflow around the schedule, and the outputs."""

import errno
import logging
import platform
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from threadpoolctl import threadpool_limits

from narxsearch import __version__
from narxsearch.cluster.guard import environment
from narxsearch.cluster.runtime import configure_environment, ray_session
from narxsearch.cluster.warming import import_quickly, preloading
from narxsearch.errors import InputError, SearchFailed
from narxsearch.models.engine import compile_kernel
from narxsearch.search import folder as run_folder
from narxsearch.search.baselines import baselines
from narxsearch.search.conclusion import conclude
from narxsearch.search.dataset import read_dataset
from narxsearch.search.findings import write_report
from narxsearch.search.interrupts import Interrupts, in_background
from narxsearch.search.ledger import Ledger, open_ledger
from narxsearch.search.outputs import summarise, write_models, write_summary, write_trials
from narxsearch.search.progress import shown_progress
from narxsearch.search.result import Result
from narxsearch.search.schedule import Schedule, evolution_settings, final_threads, methods
from narxsearch.search.space import Space, search_space
from narxsearch.search.spec import DEFAULT_SECONDS, Search, parse_seconds
from narxsearch.search.study import Study
from narxsearch.tracking.journal import JOURNAL_NAME
from narxsearch.tracking.tracker import Tracker, redact, resolve_uri
from narxsearch.training.trial import Trial

log = logging.getLogger("narxsearch")
# The final fits get this long at least, and after an interrupt no longer.
LEAST_FINAL_SECONDS = 1.5
# Loading the kernel takes a fraction of this. Longer means that it was compiled, which no budget pays for.
COMPILED_SECONDS = 3.0
# About the longest that Ray and the first trial take to start.
START_SECONDS = 10.0
Allowance = tuple[float | None, int | None]


def run_search(spec: Search, data: Any) -> Result:
    begun = time.monotonic()
    spec = replace(spec, tracking_uri=resolve_uri(spec.tracking_uri))
    methods(spec), evolution_settings(spec)
    if spec.out is not None:
        run_folder.check_free(Path(spec.out).expanduser())
    study = Study.of(spec, read_dataset(spec, data))
    space = search_space(study)
    folder = run_folder.make_folder(spec, study.dataset)
    with run_folder.locked(folder):
        run_folder.check_free(folder)
        manifest = run_folder.write_manifest(folder, spec, study.dataset)
        try:
            return _conduct(folder, manifest, study, space, None, begun)
        except InputError:
            run_folder.release_if_unused(folder)
            raise


def resume(folder: str | Path, budget: str | float | None = None, trials: int | None = None, **changes: Any) -> Result:
    """Go on with the search in `folder`. With `budget` or `trials`, it runs for that much more, finished or not.

    `workers`, `address` and `tracking_uri` may be given anew.
    """
    begun, folder = time.monotonic(), Path(folder).expanduser()
    if unknown := changes.keys() - {"workers", "address", "tracking_uri"}:
        raise InputError(f"A resumed search cannot change {', '.join(sorted(unknown))}.")
    more = Search(budget=budget, trials=trials)
    manifest, spec, dataset = run_folder.read_manifest(folder)
    spec = replace(spec, **changes)
    study = Study.of(replace(spec, tracking_uri=resolve_uri(spec.tracking_uri)), dataset)
    with run_folder.locked(folder):
        allowance = None if budget is None and trials is None else _allowance(more)
        return _conduct(folder, manifest, study, search_space(study), allowance, begun)


def _allowance(spec: Search) -> Allowance:
    return parse_seconds(spec.budget, "--budget") or (None if spec.trials else DEFAULT_SECONDS), spec.trials


def _conduct(
    folder: Path, manifest: dict[str, Any], study: Study, space: Space, more: Allowance | None, begun: float
) -> Result:
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        ledger = stack.enter_context(open_ledger(folder / JOURNAL_NAME, study.problem))
        interrupts = stack.enter_context(Interrupts(ledger).caught())
        tracker = _tracker(folder, manifest, study)
        was_finished = ledger.finished
        stack.push(lambda kind, *_: _abandon(tracker, kind, was_finished))
        if more or not ledger.leg:
            ledger.begin_leg(*(more or _allowance(study.spec)))
            ledger.charge(time.monotonic() - begun)
        if not ledger.finished or not all((folder / name).exists() for name in run_folder.RESULTS):
            try:
                _search(folder, study, space, ledger, tracker, interrupts)
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
                advice = f"Finished trials are safe. Make room, then run: narxsearch resume {folder}"
                raise SearchFailed(f"Cannot write {error.filename or folder}: {error.strerror}. {advice}") from error
        summary = Result.read(folder).summary if (folder / "result.json").exists() else {}
        if not _close(tracker, "FINISHED" if ledger.finished else "KILLED", folder, summary):
            log.warning(f"MLflow's log is not complete. Once it can be reached, run: narxsearch resume {folder}")
        if summary and summary["run_id"] != (tracker.run_id() or summary["run_id"]):
            write_summary(folder, {**summary, "run_id": tracker.run_id()})
    if not ledger.finished:
        saved = f"The best models so far are in {folder}. " if summary else ""
        log.warning(f"{saved}To go on: narxsearch resume {folder}")
        raise KeyboardInterrupt
    return Result.read(folder)


def _abandon(tracker: Tracker, error: type[BaseException] | None, was_finished: bool) -> None:
    """Closes MLflow's run if nothing else has."""
    unchanged = was_finished and error is InputError
    tracker.close("FINISHED" if unchanged else "KILLED" if error is KeyboardInterrupt else "FAILED", {}, {}, [], {}, [])


def _search(folder: Path, study: Study, space: Space, ledger: Ledger, tracker: Tracker, interrupts: Interrupts) -> None:
    with shown_progress(ledger):
        has_work = Schedule(study, space, ledger, ()).has_work()
        plain = _run_trials(study, space, ledger, tracker, interrupts) if has_work else partial(baselines, study)
        ledger.confirm_leg()
        trials = ledger.in_order()
        write_trials(folder, trials)
        if ledger.interrupted and not ledger.front:
            return
        conclude_by = partial(conclude, study, trials, plain(), threads=final_threads(study.spec))
        left = max(ledger.seconds - ledger.elapsed(), LEAST_FINAL_SECONDS)
        unhurried = interrupts.unless_interrupted(lambda: conclude_by(time.monotonic() + left))
        conclusion = unhurried or conclude_by(time.monotonic() + LEAST_FINAL_SECONDS)
    write_models(folder, conclusion)
    write_report(folder, study, trials, conclusion)
    spec, complete = study.spec, unhurried is not None
    links = {"tracking_uri": redact(str(spec.tracking_uri)), "run_id": tracker.run_id(), "experiment": spec.experiment}
    summary = {**summarise(study, trials, conclusion), **links, "seconds": ledger.elapsed(), "complete": complete}
    write_summary(folder, summary)
    if complete:
        ledger.finish()


def _run_trials(
    study: Study, space: Space, ledger: Ledger, tracker: Tracker, interrupts: Interrupts
) -> Callable[[], list[Trial]]:
    """Ray's start and its workers' are mostly waiting, so the baselines, which this returns, are fitted meanwhile."""
    spec, sweep_first = study.spec, "sweep" in methods(study.spec) and not ledger.phase
    configure_environment()
    import ray  # noqa: F401  (before the thread below, which imports parts of it)

    loaded = in_background(partial(_load, ledger))
    plain = in_background(lambda: loaded() or baselines(study))
    with environment(preloading(sweep_first)), ray_session(spec.address, spec.workers) as session:
        # Workers start after the kernel is compiled, or each would compile it too.
        interrupts.unless_interrupted(loaded)
        if ledger.interrupted:
            return plain
        from narxsearch.cluster.placement import Placement
        from narxsearch.cluster.workers import RayWorkers

        placement = Placement(spec.device, spec.workers, study.problem.rows, may_grow=not session.embedded)
        ledger.confirm_leg()
        with closing(RayWorkers(study.problem, placement, sweep_first)) as workers:
            if fitted := interrupts.unless_interrupted(plain):
                Schedule(study, space, ledger, fitted, tracker.backlog_seconds).run(workers, not session.embedded)
    return plain


def _load(ledger: Ledger) -> None:
    import_quickly("narxsearch.cluster.workers")
    begun, used = time.monotonic(), time.thread_time()
    compile_kernel()
    if time.thread_time() - used > COMPILED_SECONDS:
        ledger.charge(begun - time.monotonic())


def _tracker(folder: Path, manifest: dict[str, Any], study: Study) -> Tracker:
    spec, roles = study.spec, study.problem.roles
    given = {name: value for name, value in manifest["spec"].items() if value not in (None, [], {})}
    params = {**given, "target": ",".join(roles.targets), "rows": study.dataset.recordings.rows}
    params |= {"data": ", ".join(study.dataset.files) or "in memory", "data_digest": manifest["digest"]}
    tags = {f"version.{name}": version(name) for name in ("ray", "optuna", "mlflow", "deap", "numba", "numpy", "torch")}
    tags |= {"version.narxsearch": __version__, "version.python": platform.python_version()}
    task = f"{study.problem.horizon} ahead" if study.problem.horizon else "free run"
    name = f"{study.dataset.name}: {', '.join(roles.targets)}, {task}"
    return Tracker(folder, str(spec.tracking_uri), spec.experiment, manifest["id"], name, params, tags, START_SECONDS)


def _close(tracker: Tracker, status: Literal["FINISHED", "KILLED"], folder: Path, summary: dict[str, Any]) -> bool:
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
