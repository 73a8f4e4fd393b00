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
from narxsearch.search import folder as run_folder
from narxsearch.search.baselines import baselines
from narxsearch.search.budget import Budget, final_threads
from narxsearch.search.conclusion import conclude
from narxsearch.search.dataset import read_dataset
from narxsearch.search.dimensions import Space
from narxsearch.search.findings import write_report
from narxsearch.search.interrupts import Interrupts
from narxsearch.search.launch import run_trials
from narxsearch.search.ledger import Ledger, open_ledger
from narxsearch.search.outputs import summarise, write_models, write_summary, write_trials
from narxsearch.search.progress import shown_progress
from narxsearch.search.result import Result
from narxsearch.search.schedule import evolution_settings, methods
from narxsearch.search.space import search_space
from narxsearch.search.spec import DEFAULT_SECONDS, Search, parse_seconds
from narxsearch.search.study import Study
from narxsearch.search.tracked import abandon_tracker, close_tracker, open_tracker
from narxsearch.tracking.journal import JOURNAL_NAME
from narxsearch.tracking.tracker import Tracker
from narxsearch.tracking.uri import followed, redact, resolve_uri

log = logging.getLogger("narxsearch")
# The final fits get this long at least, and after an interrupt no longer.
LEAST_FINAL_SECONDS = 1.5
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
    spec = replace(spec, **{"tracking_uri": spec.tracking_uri and followed(spec.tracking_uri, folder), **changes})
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
        tracker = open_tracker(folder, manifest, study)
        was_finished = ledger.finished
        stack.push(lambda kind, *_: abandon_tracker(tracker, kind, was_finished))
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
        if not close_tracker(tracker, "FINISHED" if ledger.finished else "KILLED", folder, summary):
            log.warning(f"MLflow's log is not complete. Once it can be reached, run: narxsearch resume {folder}")
        if summary and summary["run_id"] != (tracker.run_id() or summary["run_id"]):
            write_summary(folder, {**summary, "run_id": tracker.run_id()})
    if not ledger.finished:
        saved = f"The best models so far are in {folder}. " if summary else ""
        log.warning(f"{saved}To go on: narxsearch resume {folder}")
        raise KeyboardInterrupt
    return Result.read(folder)


def _search(folder: Path, study: Study, space: Space, ledger: Ledger, tracker: Tracker, interrupts: Interrupts) -> None:
    with shown_progress(ledger):
        has_work = Budget(study, ledger).has_work()
        plain = run_trials(study, space, ledger, tracker, interrupts) if has_work else partial(baselines, study)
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
