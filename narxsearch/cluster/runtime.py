"""Starting or joining Ray for the length of a search. Importing this module does not import Ray."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from narxsearch.cluster.address import cluster_address
from narxsearch.cluster.embedded import EmbeddedRay, own_token, usable_cores
from narxsearch.cluster.guard import LOOPBACK, NO_CALLS_OUT
from narxsearch.cluster.shortcuts import quiet_driver, shortcuts_allowed
from narxsearch.environment import environment, import_quickly
from narxsearch.errors import InputError, SearchFailed
from narxsearch.threads import started

QUIET_DRIVER = {
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",  # Older versions print a tip about it otherwise.
}


def configure_environment() -> None:
    """Set what Ray reads as it is imported. All else is set for the length of a session only."""
    os.environ.update(NO_CALLS_OUT)
    # Under `uv run`, Ray would copy the working folder and build an environment for each worker.
    os.environ.setdefault("RAY_ENABLE_UV_RUN_RUNTIME_ENV", "0")


class Session:
    """A connection to Ray, made on a background thread so that the search can begin without it."""

    def __init__(self, address: str | None, workers: int | None, preload: str = "") -> None:
        """Choose the caller's Ray, else `address` or a running cluster, else an embedded Ray with `workers` CPUs.

        The module `preload` is imported before the session counts as ready.
        """
        configure_environment()
        self._callers = "ray" in sys.modules and sys.modules["ray"].is_initialized()
        self._address = None if self._callers else cluster_address(address)
        self._preload, self._sigterm = preload, signal.getsignal(signal.SIGTERM)
        self._lock, self._closed, self._ready = threading.Lock(), False, False
        self._connecting: Future[None] | None = None
        self._connection = ExitStack()
        self._own: EmbeddedRay | None = None
        with ExitStack() as stack:
            if not self._callers:
                quiet = {name: os.environ.get(name, value) for name, value in QUIET_DRIVER.items()}
                stack.enter_context(environment({**LOOPBACK, **quiet, "RAY_ADDRESS": None}))
            if not (self._callers or self._address):
                self._own = stack.enter_context(closing(EmbeddedRay(workers or usable_cores())))
                stack.enter_context(own_token())
            self._settings = stack.pop_all()

    @property
    def embedded(self) -> bool:
        """Whether this Ray is started for the search and ends with it."""
        return self._own is not None

    def start_head(self) -> None:
        """Start an embedded Ray's processes now. `connect` would start them itself."""
        with self._lock:
            if self._own and not self._closed:
                self._own.start()

    def connect(self, after: Callable[[], object] = lambda: None) -> None:
        """Begin to connect, once `after` has returned. This does not wait."""
        self._connecting = self._connecting or started(lambda: self._connect(after))

    def is_ready(self) -> bool:
        """Return whether Ray can be used now. Raises what kept the session from connecting."""
        if not self._ready and self._connecting and self._connecting.done():
            self.wait()
        return self._ready

    def wait(self) -> None:
        self.connect()
        assert self._connecting
        self._connecting.result()
        self._restore_sigterm()
        self._ready = True

    def resources(self) -> dict[str, float]:
        """Return what the nodes that are up have; or, while an embedded Ray starts, the cores that it will have."""
        if self._own and not self._ready:
            return {"CPU": self._own.cores}
        return dict(sys.modules["ray"].cluster_resources())

    def nodes(self) -> list[dict[str, Any]]:
        return list(sys.modules["ray"].nodes())

    def head_address(self) -> str:
        """Return the head's HOST:PORT, or "" through a ray:// address, whose server does not tell."""
        return "" if through_ray_client() else str(sys.modules["ray"].get_runtime_context().gcs_address)

    def close(self) -> None:
        with self._settings:
            with self._lock:
                self._closed = True
                self._connection.close()
            self._restore_sigterm()
            if self._own:
                self._own.kill()
            if self._connecting:
                self._connecting.exception()  # It may be importing Ray, which reads the settings.

    def _connect(self, after: Callable[[], object]) -> None:
        after()
        self.start_head()
        for module in filter(None, ("ray", self._preload)):
            if not self._closed:
                import_quickly(module)
        if self._callers or self._closed:
            return
        address = self._own.address() if self._own else self._address
        with self._lock:
            if not self._closed:
                self._connection.enter_context(_joined(str(address), self.embedded))

    def _restore_sigterm(self) -> None:
        """Ray's crash handler takes SIGTERM as the driver connects, and leaves it fatal afterwards."""
        handler: Any = self._sigterm
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def through_ray_client() -> bool:
    """Return whether the caller connected to Ray with a ray:// address."""
    from ray.util.client import ray

    return bool(ray.is_connected())


@contextmanager
def ray_session(address: str | None, workers: int | None) -> Iterator[Session]:
    """Yield a `Session` that is ready."""
    with closing(Session(address, workers)) as session:
        session.wait()
        yield session


@contextmanager
def _joined(head: str, embedded: bool) -> Iterator[None]:
    import ray
    from ray.exceptions import AuthenticationError

    logger = logging.getLogger("ray")
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        if shortcuts_allowed():
            stack.enter_context(quiet_driver())
        stack.callback(ray.shutdown)
        try:
            ray.init(address=head, log_to_driver=False, logging_level=logging.CRITICAL)
        except (AuthenticationError, ConnectionError, RuntimeError, ValueError) as error:
            if embedded:
                raise SearchFailed(f"Ray did not start: {error.__cause__ or error}") from error
            if isinstance(error, AuthenticationError):
                raise InputError(
                    f"The Ray cluster at {head} needs its token, in ~/.ray/auth_token or RAY_AUTH_TOKEN, and "
                    "RAY_AUTH_MODE=token. For a cluster that has none, set RAY_AUTH_MODE=disabled."
                ) from error
            raise InputError(f"Cannot join the Ray cluster at {head}: {error.__cause__ or error}") from error
        yield
