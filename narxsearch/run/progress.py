"""A search's progress on standard error: a bar on a terminal, a line now and then elsewhere."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from narxsearch.run.state import SearchState

log = logging.getLogger("narxsearch")
LINE_SECONDS = 10.0


@contextmanager
def shown_progress(state: SearchState) -> Iterator[None]:
    console, ended = Console(stderr=True), threading.Event()
    live = console.is_terminal or console.is_jupyter
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}"))
    bar = Progress(*columns, console=console, transient=True, auto_refresh=False, disable=not live)
    task = bar.add_task("starting", total=1.0)

    def watch() -> None:
        while not ended.wait(0.25 if live else min(max(LINE_SECONDS, state.elapsed() / 5), 300)):
            done = (len(state.trials) - state.leg["first"]) / (state.leg["trials"] or math.inf)
            bar.update(task, completed=max(done, state.elapsed() / state.seconds), description=_state(state))
            bar.refresh() if live else log.info(f"{state.elapsed():.0f} s, {_state(state)}")

    watcher = threading.Thread(target=watch, daemon=True)
    if live:
        bar.start()
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
        if live:
            bar.stop()


def _state(state: SearchState) -> str:
    best = "".join(f", best so far {trial.error:.4g} with {trial.weights} weights" for trial in state.front[-1:])
    return f"{state.phase.get('method', 'sweep')}: {len(state.trials)} trials{best}"
