"""The errors that reach a user as one message, not a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """Bad data, flags or files. The command line ends with status 2."""


class SearchFailed(RuntimeError):
    """The input was sound but the run could not finish. The command line ends with status 1."""


# Messages are written with flags. The public API turns them into keywords, unless this is set.
on_command_line = ContextVar("on_command_line", default=False)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Within this block, errors and notes from the public API name flags and not keywords."""
    token = on_command_line.set(True)
    try:
        yield
    finally:
        on_command_line.reset(token)
