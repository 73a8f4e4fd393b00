"""A search's progress on standard error: a bar on a terminal, a line now and then elsewhere."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from narxsearch.search.ledger import Ledger

log = logging.getLogger("narxsearch")
LINE_SECONDS = 10.0


@contextmanager
def shown_progress(ledger: Ledger) -> Iterator[None]:
    console, ended = Console(stderr=True), threading.Event()
    live = console.is_terminal or console.is_jupyter
    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}"))
    bar = Progress(*columns, console=console, transient=True, auto_refresh=False, disable=not live)
    task = bar.add_task("starting", total=1.0)

    def watch() -> None:
        while not ended.wait(0.25 if live else min(max(LINE_SECONDS, ledger.elapsed() / 5), 300)):
            done = (len(ledger.trials) - ledger.leg["first"]) / (ledger.leg["trials"] or math.inf)
            bar.update(task, completed=max(done, ledger.elapsed() / ledger.seconds), description=_state(ledger))
            bar.refresh() if live else log.info(f"{ledger.elapsed():.0f} s, {_state(ledger)}")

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


def _state(ledger: Ledger) -> str:
    best = "".join(f", best so far {trial.error:.4g} with {trial.weights} weights" for trial in ledger.front[-1:])
    return f"{ledger.phase.get('method', 'sweep')}: {len(ledger.trials)} trials{best}"
