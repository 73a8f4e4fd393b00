import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import narxsearch
from narxsearch.cluster.address import absent_workers, cluster_address
from narxsearch.cluster.embedded import usable_cores
from narxsearch.cluster.guard import scratch_home
from narxsearch.cluster.runtime import ray_session
from narxsearch.cluster.shortcuts import shortcuts_allowed
from narxsearch.errors import InputError
from tests.tracking.helpers import free_port, is_alive, wait_for

pytestmark = pytest.mark.oldest

DRIVER = """
import json, os, signal, sys
from narxsearch.cluster import runtime
assert "ray" not in sys.modules
import ray  # Before the guard is set, as in a user's own script.
runtime.configure_environment()

def refuse(*_):
    raise AssertionError("Ray was about to open a socket to a public name server")
ray._private.services.node_ip_address_from_perspective = refuse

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
    with runtime.ray_session(None, 1) as session:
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
def started_driver(home, way="shortcuts"):
    # None of conftest.py's guard: the product must bring its own.
    unguarded = {name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "OMP_", "XDG_"))}
    environment = unguarded | {"HOME": str(home), "RAY_TMPDIR": os.environ["RAY_TMPDIR"], "RAY_ADDRESS": "local"}
    environment["NARXSEARCH_PUBLIC_API"] = str(int(way == "public"))
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", DRIVER, "--tracking-uri", "http://user:hunter2@127.0.0.1"]
    with Driver(command, env=environment, cwd=home, text=True, start_new_session=True, **pipes) as driver:
        try:
            yield driver
        finally:
            driver.kill()


@pytest.fixture(scope="module", params=["shortcuts", "public"])
def way(request):
    if request.param == "shortcuts" and not shortcuts_allowed():
        pytest.skip("no shortcut is taken on this version of Ray")
    return request.param


@pytest.fixture(scope="module")
def home(way, tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="module")
def driver(home, way):
    with started_driver(home, way) as driver:
        yield driver


def test_embedded_ray_has_the_cores_asked_for_and_an_inner_session_leaves_it_up(driver):
    state = driver.ask("state")
    assert state["embedded"] == [True, False]
    assert state["cores"] == 1


def test_workers_have_one_thread_and_the_drivers_code_and_cache(driver, home):
    worker = driver.ask("state")["worker"]
    assert worker["package"] == narxsearch.__file__
    assert set(worker["threads"]) == {1}
    assert worker["cache"] == str(home / ".cache" / "numba")


def test_every_process_of_rays_is_given_the_guard(driver, home, way):
    assert driver.ask("state")["home"] == str(home)
    # A process that renames itself overwrites what the system shows of its environment. The raylet starts those.
    given = {
        " ".join(process.cmdline()): process.environ()
        for process in driver.descendants()
        if process.name() != "sh" and not process.name().startswith("ray::")
    }
    wanted = ["cluster.head", "gcs_server", "raylet", *["dashboard.py"] * (way == "public")]
    assert all(any(name in command for command in given) for name in wanted)
    for variables in given.values():
        assert variables["HOME"] != str(home)
        assert "local" in Path(variables["HOME"], "ray_bootstrap_config.yaml").read_text()
        assert variables["RAY_USAGE_STATS_ENABLED"] == variables["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
        assert variables["RAY_USAGE_STATS_REPORT_URL"] == "disabled"
        assert len(variables["RAY_AUTH_TOKEN"]) == 64
        assert way == "public" or variables["RAY_AUTH_MODE"] == "token"


def test_this_ray_looks_for_the_guards_file_before_it_asks_the_cloud(tmp_path, monkeypatch):
    from ray._common.usage import usage_lib

    asked = []
    monkeypatch.setattr(usage_lib, "get_cloud_from_metadata_requests", lambda: asked.append(True) or "")
    monkeypatch.setattr(socket, "socket", None)
    usage_lib.get_cluster_config_to_report(str(scratch_home(tmp_path) / "ray_bootstrap_config.yaml"))
    assert not asked
    head = Path(usage_lib.__file__).parents[2] / "dashboard" / "modules" / "usage_stats" / "usage_stats_head.py"
    assert 'expanduser("~/ray_bootstrap_config.yaml")' in head.read_text()


def test_every_socket_is_on_loopback(driver):
    driver.ask("state")
    addresses = []
    for process in (psutil.Process(driver.pid), *driver.descendants()):
        with suppress(psutil.NoSuchProcess):
            addresses += [end.ip for found in process.net_connections() for end in (found.laddr, found.raddr) if end]
    assert addresses and set(addresses) <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}


# Ray's public API cannot keep it out.
@pytest.mark.parametrize("way", ["shortcuts"], indirect=True)
def test_rays_logs_do_not_hold_the_command_line(driver, way):
    driver.ask("state")
    logs = list(Path(driver.given_to("raylet")["HOME"]).parent.glob("session_2*/logs/**/*.*"))
    assert logs and not any(b"hunter2" in log.read_bytes() for log in logs if log.is_file())


def test_another_searchs_ray_is_not_joined(driver, monkeypatch):
    driver.ask("state")
    monkeypatch.delenv("RAY_ADDRESS")
    raylet = next(process for process in driver.descendants() if process.name() == "raylet")
    assert f"--gcs-address={cluster_address(None)}" not in raylet.cmdline()


def test_signals_to_the_process_group_reach_only_the_drivers_handlers(driver):
    driver.ask("state")
    os.killpg(driver.pid, signal.SIGINT)
    os.killpg(driver.pid, signal.SIGTERM)
    assert sorted(driver.ask("state")["signals"]) == [signal.SIGINT, signal.SIGTERM]


def test_a_session_says_nothing_and_leaves_nothing(driver, home, way):
    driver.ask("crash" if way == "shortcuts" else "state")  # The public way lets Ray print about a dead worker.
    processes, scratch = driver.descendants(), Path(driver.given_to("raylet")["HOME"]).parent
    kept = {"RAY_AUTH_TOKEN"} if way == "public" else set()
    assert set(driver.ask("stop")) <= {"PYTHONBREAKPOINT", "RAY_CLIENT_MODE", *kept}  # Ray sets the first two itself.
    assert not any(map(is_alive, processes))
    assert not scratch.exists()
    assert {path.name for path in home.iterdir()} <= {".cache"}

    assert driver.ask("state")["cores"] == 1  # A second session in the same process.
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
    monkeypatch.delenv("RAY_ADDRESS")
    assert cluster_address(None) != (tmp_path / "ray" / "ray_current_cluster").read_text()


def test_the_product_does_not_import_unittest():
    sources = Path(narxsearch.__file__).parent.rglob("*.py")
    assert not [path.name for path in sources if re.search(r"^\s*(from|import) unittest", path.read_text(), re.M)]


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "250000 100000"}, 2),
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
    ],
)
def test_a_containers_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cores(tmp_path) == cores


def test_listed_workers_that_never_joined_are_named(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    nodes = [{"NodeManagerAddress": f"10.0.0.{n}", "NodeManagerHostname": f"host{n}"} for n in (1, 2, 3)]
    assert absent_workers(nodes) == []
    listed = "provider: {type: local, head_ip: 10.0.0.1, worker_ips: [10.0.0.2, host3, 10.0.0.4]}"
    (tmp_path / "ray_bootstrap_config.yaml").write_text(listed)
    assert absent_workers(nodes) == ["10.0.0.4"]
    assert absent_workers(nodes[1:]) == []  # The file is of another cluster.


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
