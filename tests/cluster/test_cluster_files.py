import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

from narxsearch.cluster import prepare_node
from narxsearch.cluster.placement import NEEDS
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


@pytest.mark.parametrize("name", ["cluster.yaml", "cluster-aws.yaml"])
@pytest.mark.parametrize("node", ["head", "worker"])
def test_ray_starts_with_as_many_open_files_as_the_host_allows(name, node):
    raising, _, start = yaml.safe_load((ROOT / name).read_text())[f"{node}_start_ray_commands"][-1].partition(";")
    assert "ray start" in start and "ray" not in raising
    shell = ["bash", "-c", f"ulimit -Sn 256; ulimit -Hn 900; {raising}; ulimit -n"]
    done = subprocess.run(shell, capture_output=True, text=True)
    assert done.stdout.strip() in ("900", "65536") and not done.stderr  # Root may lift the hard limit.


def test_the_cloud_file_keeps_its_disks_leaves_ray_no_rights_to_grant_and_says_it_is_untested():
    text = (ROOT / "cluster-aws.yaml").read_text()
    config = yaml.safe_load(text)
    nodes = {name: kind["node_config"] for name, kind in config["available_node_types"].items()}
    assert text.startswith("# UNTESTED") and config["provider"]["cache_stopped_nodes"]
    assert all(node["SecurityGroupIds"] for node in nodes.values())
    assert [name for name, node in nodes.items() if "IamInstanceProfile" in node] == [config["head_node_type"]]


@pytest.mark.oldest
@pytest.mark.parametrize(("device", "started"), [("cpu", {"cpu": 8}), ("cuda", {"gpu": 2})])
def test_the_autoscaler_starts_gpu_nodes_only_for_gpu_trials(device, started):
    from ray.autoscaler._private.resource_demand_scheduler import _resource_based_utilization_scorer, get_nodes_for
    from ray.autoscaler._private.util import prepare_config

    def scorer(node, demands, _):
        return _resource_based_utilization_scorer(node, demands, node_availability_summary=None)

    config = prepare_config(yaml.safe_load((ROOT / "cluster-aws.yaml").read_text()))
    demands = [NEEDS[device]] * 400
    assert get_nodes_for(config["available_node_types"], {"head": 1}, "head", 10, demands, scorer)[0] == started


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
