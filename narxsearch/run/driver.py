"""A search from start to end: checks, the folder, the trials and the outputs."""

import errno
import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from narxsearch.errors import InputError, SearchFailed
from narxsearch.run import folder as run_folder
from narxsearch.run.budget import Budget, closing_seconds, final_threads
from narxsearch.run.earlier import check_start
from narxsearch.run.interrupts import Interrupts
from narxsearch.run.launch import run_trials, started_baselines
from narxsearch.run.outputs import read_summary, summarise, write_models, write_series, write_summary, write_trials
from narxsearch.run.progress import shown_progress
from narxsearch.run.report_data import preload_report, report_data, write_report
from narxsearch.run.schedule import evolution_settings, has_steps_left, methods
from narxsearch.run.state import SearchState, open_state
from narxsearch.run.tracked import abandon_tracker, close_tracker, open_tracker, upload_models
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.space import search_space
from narxsearch.search.spec import DEFAULT_SECONDS, SearchSpec, parse_seconds
from narxsearch.selection.final_models import fit_final_models
from narxsearch.tasks.task import Space
from narxsearch.tracking.journal import JOURNAL_NAME
from narxsearch.tracking.tracker import Tracker
from narxsearch.tracking.uri import redact, resolve_uri

log = logging.getLogger("narxsearch")
# The final fits get this long at least, and after an interrupt no longer.
LEAST_FINAL_SECONDS = 1.5
Allowance = tuple[float | None, int | None]


def run_search(spec: SearchSpec, data: Any) -> Path:
    """Run a new search on `data`, and return its folder."""
    begun = time.monotonic()
    spec = replace(spec, tracking_uri=resolve_uri(spec.tracking_uri))
    methods(spec), evolution_settings(spec)
    if spec.out is not None:
        run_folder.check_free(Path(spec.out).expanduser())
    context = SearchContext.of(spec, read_dataset(spec, data))
    space = search_space(context)
    check_start(context)
    folder = run_folder.make_folder(spec, context.dataset)
    with run_folder.locked(folder):
        run_folder.check_free(folder, bool(context.dataset.index))
        manifest = run_folder.write_manifest(folder, spec, context.dataset)
        try:
            return _run_in_folder(folder, manifest, context, space, None, begun)
        except InputError:
            run_folder.release_if_unused(folder)
            raise


def resume_search(folder: str | Path, budget: str | float | None, trials: int | None, **changes: Any) -> Path:
    """Go on with the search in `folder`. With `budget` or `trials`, it runs for that much more, finished or not.

    `workers`, `address` and `tracking_uri` may be given anew. So may `sampler` and `scheduler`, and `family` must
    be if it held functions: the folder keeps no objects.
    """
    begun, folder = time.monotonic(), Path(folder).expanduser()
    if unknown := changes.keys() - {"workers", "address", "tracking_uri", "sampler", "scheduler", "family"}:
        raise InputError(f"A resumed search cannot change {', '.join(sorted(unknown))}.")
    more = SearchSpec(budget=budget, trials=trials)
    manifest, spec, dataset = run_folder.read_manifest(folder)
    spec = replace(spec, **{name: value for name, value in changes.items() if name != "tracking_uri" or value})
    _check_objects(spec, manifest)
    context = SearchContext.of(replace(spec, tracking_uri=resolve_uri(spec.tracking_uri)), dataset)
    with run_folder.locked(folder):
        allowance = None if budget is None and trials is None else _allowance(more)
        return _run_in_folder(folder, manifest, context, search_space(context), allowance, begun)


def _check_objects(spec: SearchSpec, manifest: dict[str, Any]) -> None:
    """Refuse to go on with other families than the search began with, and warn if its sampler is missing."""
    families = manifest["spec"]["family"]
    if list(spec.families) != families:
        raise InputError(f"This search began with {', '.join(families) or 'all families'}, and cannot change them.")
    for name in ("sampler", "scheduler"):
        if manifest.get(name) and getattr(spec, name) in (None, "asha") and name not in manifest["spec"]:
            log.warning(f"This search began with a {manifest[name]}. Without {name}=, new trials use the default.")


def _allowance(spec: SearchSpec) -> Allowance:
    return parse_seconds(spec.budget, "--budget") or (None if spec.trials else DEFAULT_SECONDS), spec.trials


def _run_in_folder(
    folder: Path, manifest: dict[str, Any], context: SearchContext, space: Space, more: Allowance | None, begun: float
) -> Path:
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        state = stack.enter_context(open_state(folder / JOURNAL_NAME, context.problem))
        manifest = run_folder.update_manifest(folder, manifest, str(context.spec.tracking_uri))
        interrupts = stack.enter_context(Interrupts(state).caught())
        tracker = open_tracker(folder, manifest, context)
        was_finished = state.finished
        stack.push(lambda kind, *_: abandon_tracker(tracker, kind, was_finished))
        if more or not state.allowance:
            state.begin_allowance(*(more or _allowance(context.spec)))
            state.charge(time.monotonic() - begun)
        if not state.finished or not all((folder / name).exists() for name in run_folder.RESULTS):
            try:
                longer = replace(context, spec=replace(context.spec, budget=state.allowance["seconds"]))
                if longer.effort > context.effort:  # A further budget has the ambition of a search of that length.
                    context, space = longer, search_space(longer)
                _search(folder, context, space, state, tracker, interrupts)
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
                advice = f"Finished trials are safe. Make room, then run: narxsearch resume {folder}"
                raise SearchFailed(f"Cannot write {error.filename or folder}: {error.strerror}. {advice}") from error
        summary = read_summary(folder) if (folder / "result.json").exists() else {}
        if not close_tracker(tracker, "FINISHED" if state.finished else "KILLED", folder, summary):
            log.warning(f"MLflow's log is not complete. To complete it, run: narxsearch resume {folder}")
        links = _links(context.spec, tracker)
        if summary and links["run_id"] and links != {name: summary.get(name) for name in links}:
            write_summary(folder, summary | links)
    if not state.finished:
        saved = f"The best models so far are in {folder}. " if summary else ""
        log.warning(f"{saved}To go on: narxsearch resume {folder}")
        raise KeyboardInterrupt
    return folder


def _search(
    folder: Path, context: SearchContext, space: Space, state: SearchState, tracker: Tracker, interrupts: Interrupts
) -> None:
    with shown_progress(state):
        has_work = has_steps_left(Budget(context, state))
        plain = (
            run_trials(context, space, state, tracker, interrupts) if has_work else started_baselines(context, state)
        )
        state.confirm_allowance()
        trials = state.in_order()
        write_trials(folder, trials)
        if state.interrupted and not state.front:
            return
        state.activity = "fitting the final models"
        preload_report()
        threads = final_threads(context.spec)
        fit_by = partial(fit_final_models, context, trials, plain(), state.series_fits, threads=threads)
        left = max(state.seconds - state.elapsed() - closing_seconds(context), LEAST_FINAL_SECONDS)
        unhurried = interrupts.unless_interrupted(lambda: fit_by(time.monotonic() + left))
        final_models = unhurried or fit_by(time.monotonic() + LEAST_FINAL_SECONDS)
    write_models(folder, final_models)
    write_series(folder, context, final_models, state.series_fits, threads)
    summary, complete = summarise(context, trials, final_models), unhurried is not None
    summary["absent_workers"] = state.absent_workers
    upload_models(tracker, folder, summary)
    write_report(folder, partial(report_data, context, trials, final_models, summary))
    write_summary(folder, summary | _links(context.spec, tracker) | {"seconds": state.elapsed(), "complete": complete})
    if complete:
        state.finish()


def _links(spec: SearchSpec, tracker: Tracker) -> dict[str, Any]:
    """Return what result.json says of where the search is logged."""
    return {"tracking_uri": redact(str(spec.tracking_uri)), "run_id": tracker.run_id(), "experiment": spec.experiment}
