"""One cluster's life, step by step. test_cluster_files.py runs this beside three test hosts."""

import csv
import json
import math
import os
import random
import re
import shutil
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

import pytest
import requests

if "HOSTS_DIR" not in os.environ:
    pytest.skip("`ray up` kills every Ray it can see, so this runs only under ./hosts", allow_module_level=True)

ROOT = Path(__file__).parents[2]
HOSTS = Path(os.environ["HOSTS_DIR"])
LAPTOP, HEAD_HOME = HOSTS / "0" / "project", HOSTS / "1"
HEAD = "10.77.0.1"
PLANT = ["~/data/plant.csv", "--target", "y", "--inputs", "u", "--horizon", "5", "--seed", "0"]
SSH = ["ssh", "-i", os.environ["HOSTS_KEY"], "-o", "StrictHostKeyChecking=no", "-o", "LogLevel=ERROR"]

EVERY_NODE = """
import json, socket, sys, time, ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy
from narxsearch.cluster.runtime import ray_session

@ray.remote
def edition():
    import narxsearch.limits
    return socket.gethostname(), getattr(narxsearch.limits, "EDITION", 1)

with ray_session(sys.argv[2] if sys.argv[2:] else None, None) as session:
    assert not session.embedded
    while ray.cluster_resources().get("CPU", 0) < int(sys.argv[1]):
        time.sleep(0.5)
    nodes = [NodeAffinitySchedulingStrategy(node["NodeID"], False) for node in ray.nodes() if node["Alive"]]
    print("EDITIONS", json.dumps(dict(ray.get([edition.options(scheduling_strategy=n).remote() for n in nodes]))))
"""

JOIN = """
import sys
from narxsearch.cluster.runtime import ray_session
with ray_session(sys.argv[1], None):
    pass
"""

LOGGED = """
import json, sys, mlflow
result = json.load(open(f"{sys.argv[1]}/result.json"))
client = mlflow.MlflowClient(result["tracking_uri"])
parent = client.get_run(result["run_id"]).info
print(parent.status, len(client.search_runs([parent.experiment_id], "tags.kind = 'trial'", max_results=50000)))
"""

LISTENERS = """
import json, psutil
print(json.dumps([c.laddr for c in psutil.net_connections() if c.status == "LISTEN" and c.laddr.port != 22]))
"""


def run(*command, check=True, **options):
    done = subprocess.run(command, cwd=LAPTOP, capture_output=True, text=True, timeout=400, **options)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def on_host(number, command, script="", check=True):
    return run(*SSH, f"root@10.77.0.{number}", f". ~/.bashrc; {command}", input=script, check=check)


def editions(output):
    return json.loads(output.partition("EDITIONS")[2].splitlines()[0])


def ray_processes(number):
    """All but a worker's two agents, which try for another minute to tell the head that their raylet has gone."""
    listed = on_host(number, "ps -e -o stat=,comm=").stdout.splitlines()
    return [line for line in listed if re.search(r"^[^Z].* (raylet|gcs_server|ray::(?!Dashboard|RuntimeEnv))", line)]


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


def write_plant_log(path):
    """Long enough that one worker cannot keep up with the driver."""
    rng, level, rows = random.Random(0), 0.0, ["u,y"]
    for _ in range(20_000):
        drive = rng.uniform(-1, 1)
        level = 0.8 * level + math.tanh(2 * drive - level) + rng.gauss(0, 0.02)
        rows.append(f"{drive:.4f},{level:.4f}")
    path.parent.mkdir()
    path.write_text("\n".join(rows))


def test_up_brings_three_nodes_with_no_network():
    LAPTOP.mkdir()
    shutil.copytree(ROOT / "narxsearch", LAPTOP / "narxsearch")
    for name in ("search.py", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, LAPTOP)
    write_plant_log(LAPTOP / "logs" / "plant.csv")
    text = (ROOT / "cluster.yaml").read_text()
    for blank, value in {
        "HEAD_ADDRESS": HEAD,
        "WORKER_ADDRESS_1": "10.77.0.2",
        "WORKER_ADDRESS_2": "10.77.0.3",
        "./narxsearch/data": "./logs",
        "SSH_USER": "root",
        "SSH_KEY_FILE": os.environ["HOSTS_KEY"],
    }.items():
        text = text.replace(blank, value)
    (LAPTOP / "cluster.yaml").write_text(text)
    (LAPTOP / "every_node.py").write_text(EVERY_NODE)
    for home in (HOSTS / number for number in "123"):
        # The hosts share this machine's cores, so each offers one, and is spared compiling the kernel.
        with (home / ".bashrc").open("a") as profile:
            profile.write("""export RAY_OVERRIDE_RESOURCES='{"CPU": 1}'\n""")
        for compiled in (ROOT / "narxsearch").rglob("*.nb[ic]"):
            copy = home / "narxsearch-node" / compiled.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(compiled, copy)

    assert "Nothing to install." in run("ray", "up", "-y", "cluster.yaml").stdout
    output = run("ray", "submit", "cluster.yaml", "every_node.py", "--", "3").stdout
    assert editions(output) == {"host1": 1, "host2": 1, "host3": 1}


def test_the_head_was_given_the_guard():
    script = """
import psutil
server = next(process for process in psutil.process_iter() if process.name() == "gcs_server")
print(*map(server.environ().get, ("RAY_USAGE_STATS_ENABLED", "RAY_USAGE_STATS_REPORT_URL", "RAY_AUTH_MODE", "HOME")))
"""
    assert on_host(1, "python", script).stdout.split() == ["0", "disabled", "token", str(HEAD_HOME)]
    assert "narxsearch" in (HEAD_HOME / "ray_bootstrap_config.yaml").read_text()


def test_every_open_port_asks_for_the_token():
    import grpc

    # One call of each of Ray's gRPC servers, none of which changes anything.
    calls = [
        "/ray.rpc.NodeInfoGcsService/GetAllNodeInfo",
        "/ray.rpc.NodeManagerService/GetSystemConfig",
        "/ray.rpc.ObjectManagerService/Pull",
        "/ray.rpc.CoreWorkerService/GetCoreWorkerStats",
        "/ray.rpc.ReporterService/HealthCheck",
        "/ray.rpc.RayletDriver/ClusterInfo",
    ]

    def answers(address):
        try:
            return {requests.get(f"http://{address}/", timeout=20).status_code}
        except requests.ConnectionError:
            with grpc.insecure_channel(address) as channel:
                return {channel.unary_unary(call).future(b"", timeout=20).code() for call in calls}

    for number in (1, 2):
        listeners = json.loads(on_host(number, "python", LISTENERS).stdout)
        ports = {port for address, port in listeners if "127.0.0.1" not in address and address != "::1"}
        assert ports
        for port in ports:
            found = answers(f"10.77.0.{number}:{port}") - {grpc.StatusCode.UNIMPLEMENTED}
            # A port that has closed since was an idle worker's.
            assert found in ({401}, {grpc.StatusCode.UNAUTHENTICATED}, {grpc.StatusCode.UNAVAILABLE}), (number, port)


def test_an_address_is_joined_from_a_node_with_the_token_and_not_otherwise():
    assert len(editions(on_host(2, f"python - 3 {HEAD}:6379", EVERY_NODE).stdout)) == 3
    wrong_token = on_host(2, f"RAY_AUTH_TOKEN=wrong python - {HEAD}:6379", JOIN, check=False)
    assert "InputError: The Ray cluster at 10.77.0.1:6379 needs its token" in wrong_token.stderr
    no_node = run("python", "-", f"{HEAD}:6379", input=JOIN, check=False)
    assert "InputError: This machine is not a node" in no_node.stderr


def test_edited_code_arrives_with_the_next_up():
    with (LAPTOP / "narxsearch" / "limits.py").open("a") as file:
        file.write("EDITION = 2\n")
    run("ray", "up", "-y", "cluster.yaml")
    output = run("ray", "submit", "cluster.yaml", "every_node.py", "--", "3").stdout
    assert editions(output) == {"host1": 2, "host2": 2, "host3": 2}


def trials_in(folder):
    with (folder / "trials.csv").open() as file:
        return list(csv.DictReader(file))


def test_many_series_are_fitted_on_every_host():
    from benchmarks.shops import sales

    sales(12_000, 100).to_csv(HEAD_HOME / "data" / "sales.csv", index=False)
    # Small batches, so that every host's worker is up while some are left.
    script = "from narxsearch.search import own_fits\nown_fits.BATCH_CELLS = 5000\n"
    (LAPTOP / "many.py").write_text(script + (LAPTOP / "search.py").read_text())
    flags = ["--trials", "2", "--test", "0", "--experiment", "sales", "--out", "runs/sales"]
    run("ray", "submit", "cluster.yaml", "many.py", "--", "~/data/sales.csv", *flags)
    folder = HEAD_HOME / "runs" / "sales"
    records = map(json.loads, (folder / "journal.jsonl").read_text().splitlines())
    assert {record["host"] for record in records if record["kind"] == "series"} == {"host1", "host2", "host3"}
    with (folder / "series.csv").open() as file:
        series = list(csv.DictReader(file))
    assert len(series) == 12_000 and all(float(row["error"]) > 0 and not row["note"] for row in series)


def test_a_search_uses_every_host_and_outlives_one():
    folder = HEAD_HOME / "runs" / "plant"
    journal = folder / "journal.jsonl"
    arguments = [*PLANT, "--trials", "90", "--out", "runs/plant"]
    submit = ["ray", "submit", "cluster.yaml", "search.py", "--", *arguments]
    with subprocess.Popen(submit, cwd=LAPTOP, stdin=subprocess.DEVNULL) as search:
        wait_for(lambda: search.poll() is not None or (journal.exists() and '"host3"' in journal.read_text()))
        assert search.poll() is None, Counter(trial["host"] for trial in trials_in(folder))
        os.kill(int((HOSTS / "3.pid").read_text()), signal.SIGKILL)
        killed_at = len(set(re.findall(r'"trial":(\d+)', journal.read_text())))
        assert search.wait(timeout=400) == 0

    run("ray", "rsync-down", "cluster.yaml", "runs/", "runs/")
    trials = trials_in(LAPTOP / "runs" / "plant")
    # A trial's host is that of its last step, so what the dead host began may show another.
    assert {trial["host"] for trial in trials} >= {"host1", "host2"}
    assert len({trial["trial"] for trial in trials}) == len(trials) > killed_at > 0
    assert (LAPTOP / "runs" / "plant" / "best.json").exists()
    assert on_host(1, "python - runs/plant", LOGGED).stdout.split() == ["FINISHED", str(len(trials))]
    result = json.loads((folder / "result.json").read_text())
    assert result["absent_workers"] == [] and set(result["hosts"]) >= {"host1", "host2"}


def test_the_ui_reaches_the_laptop():
    command = ["ray", "exec", "cluster.yaml", "--port-forward", "5001", "narxsearch ui runs/plant --port 5001"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=LAPTOP, text=True, start_new_session=True, **pipes) as ui:
        try:
            link = next(line for line in ui.stdout if line.startswith("Search:")).split()[1]
            run_id = link.partition("?")[0].rpartition("/")[2]
            found = requests.get("http://127.0.0.1:5001/api/2.0/mlflow/runs/get", {"run_id": run_id}, timeout=60)
            assert found.json()["run"]["info"]["status"] == "FINISHED"
        finally:
            os.killpg(ui.pid, signal.SIGTERM)


def test_a_job_is_submitted_through_a_tunnel_and_stopped_in_good_order():
    folder, server = HEAD_HOME / "runs" / "job", ["--address", "http://127.0.0.1:8265"]
    job = ["narxsearch", "search", *PLANT, "--budget", "10m", "--out", "~/runs/job"]
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": (HEAD_HOME / ".ray" / "auth_token").read_text().strip()}
    with subprocess.Popen([*SSH, "-N", "-L", "8265:127.0.0.1:8265", f"root@{HEAD}"]) as tunnel:
        try:
            wait_for(lambda: "127.0.0.1:8265" in run("ss", "-ltn").stdout)
            run(
                "ray", "job", "submit", *server, "--submission-id", "j", "--no-wait", "--", *job, env=os.environ | token
            )
            wait_for(lambda: (journal := folder / "journal.jsonl").exists() and '"status":"ok"' in journal.read_text())
            run("ray", "job", "stop", *server, "j", env=os.environ | token)
        finally:
            tunnel.terminate()
    assert trials_in(folder) and (folder / "best.json").exists()
    assert on_host(1, "python - runs/job", LOGGED).stdout.split()[0] == "KILLED"


def test_down_leaves_no_ray():
    assert ray_processes(1) and ray_processes(2)
    run("ray", "down", "-y", "cluster.yaml")
    wait_for(lambda: not ray_processes(1) and not ray_processes(2))
