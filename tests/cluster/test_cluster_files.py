import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

from narxsearch.cluster import prepare_node
from narxsearch.cluster.prepare_node import missing, ray_pin

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


@pytest.mark.oldest
@pytest.mark.parametrize("name", ["cluster.yaml", "cluster-aws.yaml"])
def test_a_cluster_file_passes_rays_schema_and_is_guarded(name):
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = yaml.safe_load((ROOT / name).read_text())
    validate_config(prepare_config(config))
    assert "~/.ray/auth_token" in config["cluster_synced_files"]
    assert all((ROOT / source).exists() for source in config["file_mounts"].values())
    head = config["head_start_ray_commands"][-1].split()
    assert {"RAY_USAGE_STATS_REPORT_URL=disabled", "--disable-usage-stats", "--dashboard-host=127.0.0.1"} <= set(head)


def test_the_cloud_file_has_both_kinds_of_node_and_says_it_is_untested():
    text = (ROOT / "cluster-aws.yaml").read_text()
    node_types = yaml.safe_load(text)["available_node_types"]
    assert text.startswith("# UNTESTED")
    assert "GPU" in node_types["gpu"]["resources"] and "GPU" not in node_types["cpu"]["resources"]


def test_only_what_a_node_lacks_counts_as_missing():
    present = ["numpy>=1", "ray[tune,default]>=2", "absent; python_version < '3'"]
    assert missing(present) == []
    assert missing([*present, "numpy>=999", "absent"]) == ["numpy>=999", "absent"]


def test_the_head_keeps_a_supported_ray_and_the_workers_follow_it(tmp_path, monkeypatch):
    monkeypatch.setattr(prepare_node, "HEADS_RAY", tmp_path / "head-ray.txt")
    prepare_node.HEADS_RAY.write_text("ray==2.55.1\n")
    assert ray_pin(["ray[tune]>=2.52"], ["ray==999"], is_head=True) == f"ray=={version('ray')}"
    assert ray_pin(["ray[tune]>=999"], ["ray==999"], is_head=True) == "ray==999"
    assert ray_pin(["ray[tune]>=2.52"], ["ray==999"], is_head=False) == "ray==2.55.1"


@pytest.mark.cluster
@pytest.mark.parametrize(("steps", "hosts"), [("on_hosts.py", 3), ("on_a_head.py", 0)])
def test_clusters_in_a_network_of_their_own(steps, hosts):
    if os.geteuid() != 0 or not all(map(shutil.which, ("unshare", "ip", "/usr/sbin/sshd", "ssh", "rsync"))):
        pytest.skip("the test hosts need root, iproute2, openssh-server and rsync")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "PYTEST_"))}
    environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    # Without conftest.py, whose settings would hide a cluster file that lacks its own.
    command = [sys.executable, "-m", "pytest", "-x", "--noconftest", "--durations=0", HERE / steps]
    assert (
        subprocess.run([HERE / "hosts", str(hosts), *command], env=environment, cwd=ROOT, timeout=1200).returncode == 0
    )
