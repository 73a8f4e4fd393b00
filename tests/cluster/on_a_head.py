"""A head that the user started, with Ray's fake autoscaler. test_cluster_files.py runs this in a network of its own."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from narxsearch.cluster.guard import LOOPBACK, NO_CALLS_OUT
from tests.run.searching import TASK, completed, journal_trials, with_plant
from tests.tracking.helpers import wait_for

if "HOSTS_DIR" not in os.environ:
    pytest.skip("this leaves its Ray to end with the namespaces of ./hosts", allow_module_level=True)

os.environ.update(NO_CALLS_OUT | LOOPBACK, RAY_AUTH_MODE="disabled")
SWEEP = ["search", *TASK, "--method", "sweep", "--trials", 2, "--workers", 1, "--out", "run"]
CONFIG = {
    "cluster_name": "fake",
    "max_workers": 1,
    "provider": {
        "type": "fake_multinode",
        **dict.fromkeys(("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"), True),
    },
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 1}, "node_config": {}, "max_workers": 0},
        "gpu": {"resources": {"GPU": 1, "object_store_memory": 10**8}, "node_config": {}, "max_workers": 1},
    },
    "head_node_type": "ray.head.default",
    "upscaling_speed": 1.0,
    "idle_timeout_minutes": 5,
    "auth": {},
    "file_mounts": {},
    "cluster_synced_files": [],
    **{f"{step}_commands": [] for step in ("initialization", "setup", "head_setup", "worker_setup")},
    **{f"{node}_start_ray_commands": [] for node in ("head", "worker")},
}
THROUGH_A_CLIENT = """
import narxsearch, ray
from ray.tune.schedulers import ASHAScheduler
ray.init("ray://127.0.0.1:10002")
scheduler = ASHAScheduler(max_t=3)
result = narxsearch.Search(target="y", inputs="u", trials=6, workers=1, scheduler=scheduler, out="run").run("plant.csv")
assert ray.is_initialized()
"""


@pytest.fixture(scope="module", autouse=True)
def head():
    assert (Path.home() / "ray_bootstrap_config.yaml").exists()  # The guard, from ./hosts.
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        Path(folder, "fake.yaml").write_text(json.dumps(CONFIG))
        start = [sys.executable, "-m", "ray.scripts.scripts", "start", "--head", "--port=6379", "--num-cpus=1"]
        start += [f"--temp-dir={folder}", f"--autoscaling-config={folder}/fake.yaml", "--include-dashboard=false"]
        start += ["--object-store-memory=100000000", "--disable-usage-stats"]
        fake = {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1", "RAY_enable_autoscaler_v2": "0"}
        subprocess.run(start, env=os.environ | fake, check=True, timeout=200)
        yield


def raylets():
    return [process for process in psutil.process_iter(["name"]) if process.info["name"] == "raylet"]


def test_a_head_with_its_own_temporary_folder_is_found(tmp_path):
    completed(with_plant(tmp_path), *SWEEP, "--address", "auto")
    assert len(journal_trials(tmp_path / "run")) == 2


def test_a_search_runs_through_the_callers_ray_client(tmp_path):
    # The server that Ray's proxy would start for each client.
    serve = ["-m", "ray.util.client.server", "--mode=legacy", "--address=127.0.0.1:6379", "--host=127.0.0.1"]
    with subprocess.Popen([sys.executable, *serve, "--port=10002"]) as server:
        try:
            wait_for(lambda: any(c.laddr.port == 10002 for c in psutil.Process(server.pid).net_connections()))
            subprocess.run([sys.executable, "-c", THROUGH_A_CLIENT], cwd=with_plant(tmp_path), check=True, timeout=200)
        finally:
            server.kill()
    trials = journal_trials(tmp_path / "run")
    assert len(trials) == 6 and {trial["method"] for trial in trials} > {"sweep"}
    assert any(trial["status"] == "ok" for trial in trials)


def test_the_autoscaler_starts_a_gpu_node_for_a_search_that_waits(tmp_path):
    if pytest.importorskip("torch").cuda.is_available():
        pytest.skip("The GPU that this test declares is real here, so its trials succeed.")
    assert len(raylets()) == 1
    search = completed(with_plant(tmp_path), *SWEEP, "--device", "gpu", status=1)
    assert "The cluster has no GPU node. Asking for one" in search.err and len(raylets()) == 2
    # The node's GPU is only declared, so the trials get as far as asking torch for it.
    assert all("CUDA" in trial["reason"] or "NVIDIA" in trial["reason"] for trial in journal_trials(tmp_path / "run"))
    assert len(journal_trials(tmp_path / "run")) == 2
