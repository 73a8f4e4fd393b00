"""A search's own Ray: on loopback, behind a token, in a scratch folder, and gone when the search is."""

import json
import math
import os
import secrets
import shutil
import signal
import site
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from narxsearch.cluster.guard import LOOPBACK, NO_CALLS_OUT, scratch_home
from narxsearch.cluster.shortcuts import reload_token, shortcuts_allowed
from narxsearch.environment import ONE_THREAD, environment, python_path
from narxsearch.errors import SearchFailed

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


class EmbeddedRay:
    """Owns the scratch folder and Ray's processes, and sees that neither outlives this process.

    The head is started by a new process, so that the guard is in its environment from the first import on, whatever
    this process has done with Ray before.
    """

    def __init__(self, cores: int) -> None:
        self.cores = cores
        parent = tempfile.gettempdir()
        parent = parent if len(parent) <= LONGEST_TEMP_FOLDER else "/tmp"
        self.scratch = Path(tempfile.mkdtemp(prefix="narx-ray-", dir=parent))
        self._head: subprocess.Popen[bytes] | None = None
        self._sweeper = subprocess.Popen(
            ["/bin/sh", "-c", SWEEPER, self.scratch],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def start(self) -> None:
        """Start the head, unless that has been done. This does not wait for it."""
        if self._head:
            return
        memory = min(OBJECT_STORE_BYTES, psutil.virtual_memory().available // 4)
        options = {"num_cpus": self.cores, "object_store_memory": memory, "_temp_dir": str(self.scratch)}
        with (self.scratch / "head.log").open("wb") as log:
            self._head = subprocess.Popen(
                [sys.executable, "-P", "-m", "narxsearch.cluster.head", json.dumps(options)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=guarded_environment(self.scratch),
                # In a group of its own, so that a signal to ours leaves Ray up until the search has stopped.
                start_new_session=True,
            )
        assert self._sweeper.stdin
        self._sweeper.stdin.write(f"{self._head.pid}\n".encode())

    def address(self) -> str:
        """Wait for the head, and return its address."""
        assert self._head and self._head.stdout
        if not (address := self._head.stdout.readline().decode().strip()):
            with suppress(subprocess.TimeoutExpired):
                self._head.wait(5)
            said = (self.scratch / "head.log").read_text(errors="replace").strip().splitlines()
            raise SearchFailed(f"Ray did not start: {said[-1] if said else 'its process was killed'}")
        # Ray replaces the literal 127.0.0.1 with the address that it finds through a socket to a public name server.
        return address.replace("127.0.0.1", "[::ffff:127.0.0.1]")

    def kill(self) -> None:
        """Kill Ray's processes. Nothing in them is worth the seconds that a graceful stop takes."""
        if self._head and self._head.returncode is None:
            kill_group(self._head)

    def close(self) -> None:
        self.kill()
        if self._head:
            self._head.__exit__(None, None, None)
        with self._sweeper:
            shutil.rmtree(self.scratch, ignore_errors=True)
            self._sweeper.kill()


def guarded_environment(scratch: Path) -> dict[str, str]:
    """Return the environment for the processes of an embedded Ray."""
    unwanted = ("MLFLOW_TRACKING_URI", "RAY_ADDRESS")
    return {
        # At Ray's own choice, the lowest priority, anything else on the machine would take the whole budget.
        "RAY_worker_niceness": "0",
        **{name: value for name, value in os.environ.items() if name not in unwanted},
        **NO_CALLS_OUT,
        **LOOPBACK,
        **ONE_THREAD,
        **NO_REPORTING,
        "RAY_process_group_cleanup_enabled": "0",  # Workers then stay in the head's process group.
        "RAY_enable_worker_prestart": "0",  # Tune's actors have an environment of their own, and would not use them.
        "HOME": str(scratch_home(scratch / "home")),
        # These two follow HOME by default: Numba's cache and `pip install --user` stay where they were.
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
        "PYTHONUSERBASE": site.getuserbase(),
        **python_path(),
    }


@contextmanager
def own_token() -> Iterator[None]:
    """Put a token in the environment, for this process and the embedded Ray."""
    if not shortcuts_allowed():
        _keep_one_token()
        yield
        return
    mode = os.environ.get("RAY_AUTH_MODE", "token")
    try:
        with environment({"RAY_AUTH_MODE": mode, "RAY_AUTH_TOKEN": secrets.token_hex(32), "RAY_AUTH_TOKEN_PATH": None}):
            reload_token()
            yield
    finally:
        reload_token()


def _keep_one_token() -> None:
    """Ray's public API allows one token and one mode for a process's life, so the user's own come first."""
    if "ray" not in sys.modules:
        os.environ.setdefault("RAY_AUTH_MODE", "token")
    if not {"RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"} & os.environ.keys():
        if (users := Path.home() / ".ray" / "auth_token").exists():
            os.environ["RAY_AUTH_TOKEN_PATH"] = str(users)
        else:
            os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)


def usable_cores(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """Return how many cores this process may use, by its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = math.inf
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            allowed, period = map(int, " ".join((cgroup / name).read_text() for name in names).split())
            quota = allowed / period if allowed > 0 else quota
    return max(1, int(min(cores, quota)))


def kill_group(leader: "subprocess.Popen[bytes]") -> None:
    """Kill a process, its group and its descendants, and wait until they are dead."""
    followers = []
    with suppress(psutil.Error):
        followers = psutil.Process(leader.pid).children(recursive=True)
    with suppress(OSError):
        os.killpg(leader.pid, signal.SIGKILL)
    leader.wait()
    for follower in followers:
        # A dead grandchild stays a zombie until init reaps it, which a container's init may never do.
        with suppress(psutil.Error):
            follower.kill()
            for _ in range(400):
                if follower.status() == psutil.STATUS_ZOMBIE:
                    break
                time.sleep(0.005)
