import json
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from narxsearch.cluster.address import cluster_address
from narxsearch.cluster.runtime import ray_session
from narxsearch.errors import InputError
from tests.tracking.helpers import free_port, is_alive, wait_for

DRIVER = """
import json, os, signal, sys
from narxsearch.cluster import runtime
assert "ray" not in sys.modules
import ray  # Before the guard is set, as in a user's own script.
runtime.configure_environment()

@ray.remote(max_retries=0)
def describe(die=False):
    import narxsearch, numpy, threadpoolctl
    from numba.misc.appdirs import AppDirs
    if die:
        os._exit(1)
    threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    return {"package": narxsearch.__file__, "threads": threads, "cache": AppDirs("numba").user_cache_dir}

signals = []
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda number, _: signals.append(number))
before = dict(os.environ)
for line in sys.stdin:
    with runtime.ray_session(None, 3) as session:
        while line.strip() != "stop":
            if line.strip() == "crash":
                ray.wait([describe.remote(die=True)])
            with runtime.ray_session("ignored:1", None) as inner:
                state = {"embedded": [session.embedded, inner.embedded], "cores": ray.cluster_resources()["CPU"]}
            state |= {"home": os.environ["HOME"], "signals": signals, "worker": ray.get(describe.remote())}
            print(json.dumps(state), flush=True)
            line = sys.stdin.readline()
    print(json.dumps(sorted({name for name, _ in before.items() ^ os.environ.items()})), flush=True)
"""


class Driver(subprocess.Popen):
    def ask(self, line):
        print(line, file=self.stdin, flush=True)
        return json.loads(self.stdout.readline())

    def descendants(self):
        return psutil.Process(self.pid).children(recursive=True)

    def given_to(self, name):
        return next(process for process in self.descendants() if process.name() == name).environ()


@contextmanager
def started_driver(home):
    # None of conftest.py's guard: the product must bring its own.
    unguarded = {name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "OMP_", "XDG_"))}
    environment = unguarded | {"HOME": str(home), "RAY_TMPDIR": os.environ["RAY_TMPDIR"]}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", DRIVER, "--tracking-uri", "http://user:hunter2@127.0.0.1"]
    with Driver(command, env=environment, cwd=home, text=True, start_new_session=True, **pipes) as driver:
        try:
            yield driver
        finally:
            driver.kill()


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="module")
def driver(home):
    with started_driver(home) as driver:
        yield driver


def test_embedded_ray_has_the_cores_asked_for_and_an_inner_session_leaves_it_up(driver):
    state = driver.ask("state")
    assert state["embedded"] == [True, False]
    assert state["cores"] == 3


def test_workers_have_one_thread_and_the_drivers_code_and_cache(driver, home):
    import narxsearch

    worker = driver.ask("state")["worker"]
    assert worker["package"] == narxsearch.__file__
    assert set(worker["threads"]) == {1}
    assert worker["cache"] == str(home / ".cache" / "numba")


@pytest.mark.parametrize("process", ["gcs_server", "raylet"])
def test_rays_processes_are_given_the_guard(driver, home, process):
    assert driver.ask("state")["home"] == str(home)
    given = driver.given_to(process)
    assert given["HOME"] != str(home)
    assert "local" in Path(given["HOME"], "ray_bootstrap_config.yaml").read_text()
    assert given["RAY_USAGE_STATS_ENABLED"] == given["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
    assert Path(given["RAY_AUTH_TOKEN_PATH"]).stat().st_mode & 0o077 == 0


def test_every_socket_is_on_loopback(driver):
    driver.ask("state")
    addresses = []
    for process in (psutil.Process(driver.pid), *driver.descendants()):
        with suppress(psutil.NoSuchProcess):
            addresses += [end.ip for found in process.net_connections() for end in (found.laddr, found.raddr) if end]
    assert addresses and set(addresses) <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}


def test_rays_logs_do_not_hold_the_command_line(driver):
    driver.ask("state")
    logs = list(Path(driver.given_to("raylet")["HOME"]).parent.glob("session_2*/logs/**/*.*"))
    assert logs and not any(b"hunter2" in log.read_bytes() for log in logs if log.is_file())


def test_another_searchs_ray_is_not_joined(driver):
    driver.ask("state")
    assert cluster_address(None) is None


def test_signals_to_the_process_group_reach_only_the_drivers_handlers(driver):
    driver.ask("state")
    os.killpg(driver.pid, signal.SIGINT)
    os.killpg(driver.pid, signal.SIGTERM)
    assert sorted(driver.ask("state")["signals"]) == [signal.SIGINT, signal.SIGTERM]


def test_a_session_says_nothing_and_leaves_nothing(driver, home):
    driver.ask("crash")
    processes, scratch = driver.descendants(), Path(driver.given_to("raylet")["HOME"]).parent
    assert set(driver.ask("stop")) <= {"PYTHONBREAKPOINT", "RAY_CLIENT_MODE"}  # Ray sets these two itself.
    assert not any(map(is_alive, processes))
    assert not scratch.exists()
    assert {path.name for path in home.iterdir()} <= {".cache"}

    assert driver.ask("state")["cores"] == 3  # A second session in the same process.
    driver.ask("stop")
    assert driver.communicate() == ("", "")


def test_ray_goes_by_itself_when_the_driver_is_killed(tmp_path):
    with started_driver(tmp_path) as driver:
        driver.ask("state")
        processes, scratch = driver.descendants(), Path(driver.given_to("raylet")["HOME"]).parent
    wait_for(lambda: not any(map(is_alive, processes)) and not scratch.exists(), seconds=45)


def test_a_stale_marker_is_ignored(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    (tmp_path / "ray").mkdir()
    (tmp_path / "ray" / "ray_current_cluster").write_text(f"127.0.0.1:{free_port()}")
    assert cluster_address(None) is None


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("127.0.0.1:{port}", "No Ray cluster answers"),
        ("127.0.0.1", "must be HOST:PORT"),
        ("127.0.0.1:99999", "must be HOST:PORT"),
        ("ray://127.0.0.1:{port}", "ray job submit"),
        ("auto", "no cluster is running"),
    ],
)
def test_an_unusable_address_is_refused(address, message):
    with pytest.raises(InputError, match=message), ray_session(address.format(port=free_port()), None):
        pass


def test_a_server_that_is_not_ray_is_refused(monkeypatch):
    def answer(server):
        with server.accept()[0] as connection:
            connection.recv(100)
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=answer, args=(server,), daemon=True).start()
        monkeypatch.setenv("RAY_ADDRESS", f"127.0.0.1:{server.getsockname()[1]}")
        with pytest.raises(InputError, match="not a Ray head"):
            cluster_address(None)
