"""A search's progress: a bar on a terminal or in a notebook, and a line now and then elsewhere."""

import logging
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from narxsearch.report.markup import tag
from narxsearch.run.state import SearchState
from narxsearch.text import counted

log = logging.getLogger("narxsearch")
TICK_SECONDS = 0.25
# In a log, lines come this often at first. A new activity is logged once it has lasted long enough to be noticed.
LINE_SECONDS, NOTICED_SECONDS = 10.0, 3.0
Show = Callable[[], None]


@contextmanager
def shown_progress(state: SearchState) -> Iterator[None]:
    console, ended = Console(stderr=True), threading.Event()
    with ExitStack() as stack:
        if console.is_jupyter:
            show = stack.enter_context(_notebook_bar(state))
        else:
            show = stack.enter_context(_terminal_bar(state, console)) if console.is_terminal else _log_lines(state)

        def watch() -> None:
            while not ended.wait(TICK_SECONDS):
                show()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(ended.set)
        yield


def status(state: SearchState) -> str:
    """Return what the search is doing, and the best that it has found."""
    if not state.trials:
        return state.activity or "running the first trials"
    best = "".join(
        f", best so far {trial.error:.4g} with {counted(trial.weights, 'weight')}" for trial in state.front[-1:]
    )
    return f"{state.activity or state.phase.get('method', 'sweep')}: {counted(len(state.trials), 'trial')}{best}"


def _share_done(state: SearchState) -> float:
    by_trials = (len(state.trials) - state.allowance["first"]) / (state.allowance["trials"] or math.inf)
    return min(max(by_trials, state.elapsed() / state.seconds, 0.0), 1.0)


@contextmanager
def _terminal_bar(state: SearchState, console: Console) -> Iterator[Show]:
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
        task = bar.add_task("starting", total=1.0)
        # At its total, a bar stops its clock.
        yield lambda: bar.update(task, completed=0.999 * _share_done(state), description=status(state), refresh=True)


@contextmanager
def _notebook_bar(state: SearchState) -> Iterator[Show]:
    """Rich's bar would need ipywidgets, and an updated display needs nothing."""
    from IPython.display import display

    def content() -> dict[str, str]:
        text = f" {max(state.elapsed(), 0):.0f} s, {status(state)}"
        return {"text/plain": text, "text/html": tag("div", tag("progress", value=_share_done(state)), text)}

    shown = content()
    handle = display(shown, raw=True, display_id=True)

    def show() -> None:
        nonlocal shown
        if (now := content())["text/plain"] != shown["text/plain"]:
            handle.update(shown := now, raw=True)

    try:
        yield show
    finally:
        handle.update({"text/plain": "", "text/html": ""}, raw=True)


def _log_lines(state: SearchState) -> Show:
    activity, waited, due = "", 0.0, LINE_SECONDS

    def show() -> None:
        nonlocal activity, waited, due
        waited += TICK_SECONDS
        if state.activity != activity:
            activity, due = state.activity, waited + (NOTICED_SECONDS if state.activity else LINE_SECONDS)
        if waited >= due:
            log.info(f"{waited:.0f} s, {status(state)}")
            due = waited + min(max(LINE_SECONDS, waited / 5), 300)

    return show
