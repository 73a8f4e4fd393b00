"""A Ray of our own: on loopback, behind a token, in a scratch folder, and gone when we are."""

import os
import secrets
import shutil
import signal
import site
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from narxsearch.cluster.guard import scratch_home
from narxsearch.environment import ONE_THREAD, environment, python_path

# Ray's sockets lie 65 characters below its folder, and a socket's path holds 103.
LONGEST_TEMP_FOLDER = 18
# Pages are taken only as they are used, and Ray spills to disk past this.
OBJECT_STORE_BYTES = 512 * 2**20

# Reads process groups until the pipe closes, as it does if we are killed, then clears them and the folder away.
SWEEPER = 'while read pid; do groups="$groups -$pid"; done; kill -s KILL -- $groups; sleep 1; rm -rf "$0"'

# Ray settings that spare the work of reporting to a dashboard that is not there.
NO_REPORTING = {
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
    "RAY_event_stats": "0",
}


@contextmanager
def embedded_ray(workers: int | None, **options: Any) -> Iterator[None]:
    """Start Ray with `workers` CPUs. `options` go to `ray.init`."""
    import ray

    with ExitStack() as stack:
        keeper = stack.enter_context(closing(_Keeper()))
        stack.enter_context(_own_token(keeper.scratch))
        stack.callback(_stop, keeper)
        with environment(_environment_for_ray(keeper.scratch)), _core_processes_only(keeper):
            ray.init(
                address="local",
                num_cpus=workers or usable_cores(),
                include_dashboard=False,
                object_store_memory=min(OBJECT_STORE_BYTES, psutil.virtual_memory().available // 4),
                _temp_dir=str(keeper.scratch),
                **options,
            )
        yield


def usable_cores() -> int:
    """The cores this process may use, by its affinity and its container's quota."""
    from ray._private.utils import get_num_cpus

    quota = max(1, int(get_num_cpus(override_docker_cpu_warning=True)))
    return min(quota, len(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else quota


def _environment_for_ray(scratch: Path) -> dict[str, str | None]:
    return {
        **ONE_THREAD,
        **NO_REPORTING,
        "RAY_process_group_cleanup_enabled": "0",  # Workers then stay in the raylet's process group.
        # At Ray's own choice, the lowest priority, anything else on the machine would take the whole budget.
        "RAY_worker_niceness": os.environ.get("RAY_worker_niceness", "0"),  # noqa: SIM112
        "MLFLOW_TRACKING_URI": None,
        "HOME": str(scratch_home(scratch / "home")),
        # These two follow HOME by default: Numba's cache and `pip install --user` stay where they were.
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        "PYTHONUSERBASE": site.getuserbase(),
        **python_path(),
    }


@contextmanager
def _core_processes_only(keeper: "_Keeper") -> Iterator[None]:
    """Leave out the processes that a search has no use for, which `ray.init` has no options to do."""
    from ray._private import node, services, utils

    start_node_processes = node.Node.start_ray_processes

    def start_and_await_node(self: Any) -> None:
        # Ray itself looks only once a second.
        start_node_processes(self)
        for _ in range(500):
            if self.get_gcs_client().get_all_node_info(timeout=5) or self.dead_processes():
                return
            time.sleep(0.02)

    with ExitStack() as stack:
        for starter in ("start_api_server", "start_monitor", "start_log_monitor"):
            stack.enter_context(patch.object(node.Node, starter, lambda *_, **__: None))
        stack.enter_context(patch.object(node.Node, "_webui_url", None, create=True))
        stack.enter_context(patch.object(node.Node, "start_ray_processes", start_and_await_node))
        # Ray then runs its minimal agent, which opens no port.
        stack.enter_context(patch.object(utils, "get_dashboard_dependency_error", ImportError))
        stack.enter_context(patch.object(services, "ConsolePopen", keeper.start))
        yield


@contextmanager
def _own_token(scratch: Path) -> Iterator[None]:
    from ray._private.authentication.authentication_token_setup import AuthenticationTokenLoader

    path = scratch / "token"
    path.touch(mode=0o600)
    path.write_text(secrets.token_hex(32))
    forget_token = AuthenticationTokenLoader.instance().reset_cache
    with environment({"RAY_AUTH_TOKEN": None, "RAY_AUTH_TOKEN_PATH": str(path)}):
        forget_token()
        try:
            yield
        finally:
            forget_token()


class _Keeper:
    """Owns the scratch folder and Ray's processes, and sees that neither outlives us."""

    def __init__(self) -> None:
        parent = tempfile.gettempdir()
        parent = parent if len(parent) <= LONGEST_TEMP_FOLDER else "/tmp"
        self.scratch = Path(tempfile.mkdtemp(prefix="narx-ray-", dir=parent))
        self._leaders: list[subprocess.Popen[bytes]] = []
        self._sweeper = subprocess.Popen(
            ["/bin/sh", "-c", SWEEPER, self.scratch],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def start(self, command: list[str], **options: Any) -> subprocess.Popen[bytes]:
        # In a group of its own, so that a signal to ours leaves Ray up until the models are saved.
        leader = subprocess.Popen(command, start_new_session=True, **options)
        self._leaders.append(leader)
        assert self._sweeper.stdin
        self._sweeper.stdin.write(f"{leader.pid}\n".encode())
        return leader

    def kill_processes(self, **_: object) -> None:
        """Nothing in this Ray is worth the seconds that a graceful stop takes."""
        while self._leaders:
            leader, followers = self._leaders.pop(), []
            with suppress(psutil.Error):
                followers = psutil.Process(leader.pid).children(recursive=True)
            with suppress(OSError):
                os.killpg(leader.pid, signal.SIGKILL)
            leader.wait()
            for follower in followers:
                _await_death(follower)

    def close(self) -> None:
        with self._sweeper:
            shutil.rmtree(self.scratch, ignore_errors=True)
            self._sweeper.kill()


def _stop(keeper: _Keeper) -> None:
    import ray
    from ray._private import node

    try:
        with patch.object(node.Node, "kill_all_processes", keeper.kill_processes):
            ray.shutdown()
    finally:
        keeper.kill_processes()  # Ray knows of none if it was interrupted while starting.


def _await_death(process: psutil.Process) -> None:
    # A dead grandchild stays a zombie until init reaps it, which a container's init may never do.
    with suppress(psutil.Error):
        process.kill()
        for _ in range(400):
            if process.status() == psutil.STATUS_ZOMBIE:
                return
            time.sleep(0.005)
