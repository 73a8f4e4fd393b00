import io
import logging
from types import SimpleNamespace

from rich.console import Console

from narxsearch.run import progress
from narxsearch.run.state import SearchState


def new_state(activity=""):
    state = SearchState(None, lambda record: None)
    state.begin_allowance(60, None)
    state.activity = activity
    return state


def test_the_status_says_what_is_awaited_and_then_what_was_found():
    assert progress.status(new_state("starting Ray")) == "starting Ray"
    state = new_state()
    assert progress.status(state) == "running the first trials"
    state.front = [SimpleNamespace(error=0.5, weights=1)]
    state.trials = {0: state.front[0]}
    assert progress.status(state) == "sweep: 1 trial, best so far 0.5 with 1 weight"


def test_a_log_hears_early_of_a_long_wait(caplog):
    caplog.set_level(logging.INFO, "narxsearch")
    tick = progress._log_lines(new_state("compiling the kernel"))
    for _ in range(round(15 / progress.TICK_SECONDS)):
        tick()
    assert caplog.messages == ["3 s, compiling the kernel", "13 s, compiling the kernel"]


def test_a_terminal_shows_the_status_beside_its_bar():
    console = Console(file=io.StringIO(), force_terminal=True, force_interactive=True, _environ={"TERM": "xterm"})
    with progress._terminal_bar(new_state("starting [Ray]"), console) as tick:
        tick()
    assert "starting [Ray]" in console.file.getvalue()
