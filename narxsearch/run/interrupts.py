"""A first Ctrl-C or SIGTERM ends a search in good order; a second one ends it now."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from narxsearch.run.state import SearchState

T = TypeVar("T")


class _CutShort(BaseException):
    pass


class Interrupts:
    def __init__(self, state: SearchState) -> None:
        self._state, self._abrupt = state, False

    @contextmanager
    def caught(self) -> Iterator["Interrupts"]:
        kinds = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = {kind: signal.signal(kind, self._handle) for kind in kinds}
        try:
            yield self
        finally:
            for kind, handler in before.items():
                signal.signal(kind, handler)

    def _handle(self, *_: object) -> None:
        if self._state.interrupted:
            raise KeyboardInterrupt
        self._state.interrupted = True
        if self._abrupt:
            raise _CutShort

    def unless_interrupted(self, work: Callable[[], T]) -> T | None:
        """Do work that can be dropped at any point."""
        try:
            try:
                self._abrupt = True
                return None if self._state.interrupted else work()
            finally:
                self._abrupt = False
        except _CutShort:
            return None
