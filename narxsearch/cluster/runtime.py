"""Starting or joining Ray for the length of a search. Importing this module does not import Ray."""

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

from narxsearch.cluster.address import cluster_address
from narxsearch.cluster.embedded import embedded_ray
from narxsearch.cluster.guard import LOOPBACK, NO_CALLS_OUT
from narxsearch.environment import environment
from narxsearch.errors import InputError

QUIET_INIT = {"log_to_driver": False, "logging_level": logging.CRITICAL}
QUIET_DRIVER = {"RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1"}


@dataclass(frozen=True)
class Session:
    embedded: bool
    """Whether this Ray was started for the search and ends with it."""


def configure_environment() -> None:
    """Set what Ray reads as it is imported. All else is set for the length of a session only."""
    os.environ.update(NO_CALLS_OUT)
    # Under `uv run`, Ray would copy the working folder and build an environment for each worker.
    os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")


@contextmanager
def ray_session(address: str | None, workers: int | None) -> Iterator[Session]:
    """Use the caller's Ray, else join `address` or a running cluster, else start one with `workers` CPUs."""
    configure_environment()
    import ray

    if ray.is_initialized():
        yield Session(embedded=False)
        return
    head = cluster_address(address)
    with ExitStack() as stack:
        stack.enter_context(_quiet_driver())
        with _signals_kept():
            stack.enter_context(_joined(head) if head else embedded_ray(workers, **QUIET_INIT))
        yield Session(embedded=head is None)


@contextmanager
def _joined(head: str) -> Iterator[None]:
    import ray
    from ray.exceptions import AuthenticationError

    try:
        try:
            ray.init(address=head, **QUIET_INIT)
        except AuthenticationError as error:
            raise InputError(
                f"The Ray cluster at {head} needs its token, in ~/.ray/auth_token or RAY_AUTH_TOKEN. "
                "For a cluster that has none, set RAY_AUTH_MODE=disabled."
            ) from error
        except (ConnectionError, RuntimeError, ValueError) as error:
            raise InputError(f"Cannot join the Ray cluster at {head}: {error.__cause__ or error}") from error
        yield
    finally:
        ray.shutdown()


@contextmanager
def _quiet_driver() -> Iterator[None]:
    from ray._private import ray_constants, utils, worker

    logger = logging.getLogger("ray")
    level = logger.level
    with (
        environment({**QUIET_DRIVER, **LOOPBACK, "RAY_ADDRESS": None}),
        # Ray read LOOPBACK's variable when it was imported, which the caller may have done.
        patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        # Likewise. Ray's handler would take SIGTERM, and leave it fatal after the session.
        patch.object(ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True),
        # Prints a paragraph for each worker that dies, whatever `log_to_driver` says.
        patch.object(worker, "print_to_stdstream", lambda *_, **__: None),
        # Ray would log our command line, and with it any password in --tracking-uri.
        patch.object(utils, "get_entrypoint_name", lambda: "narxsearch"),
    ):
        try:
            yield
        finally:
            logger.setLevel(level)


@contextmanager
def _signals_kept() -> Iterator[None]:
    """Keep the caller's SIGTERM handler, which `ray.init` replaces with one that exits at once."""
    from ray._private import utils

    handler: Any = signal.getsignal(signal.SIGTERM)
    try:
        with patch.object(utils, "set_sigterm_handler", lambda _: None):
            yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
