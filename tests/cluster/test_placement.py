"""Several Ray nodes on this machine. One declares a GPU, though there is none: no tensor goes to it."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import ray

import narxsearch
from narxsearch.cluster import dispatch
from narxsearch.cluster.embedded import guarded_environment, kill_group
from narxsearch.cluster.placement import Placement, gains_from_gpu
from narxsearch.environment import environment, public_api_only
from narxsearch.evaluation.candidate import Outcome
from narxsearch.evaluation.trial import Trial
from narxsearch.run.gpu_candidates import widened
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.design import design
from tests.cluster import probes
from tests.cluster.probes import ListQueue, probe
from tests.run.searching import plant
from tests.tracking.helpers import wait_for

ROWS = 100_000
PROBLEM = SimpleNamespace(targets=np.zeros((1, ROWS)))
NODE = """
import sys
from ray._private.node import Node
from ray._private.parameter import RayParams
from narxsearch.cluster import shortcuts

if shortcuts.shortcuts_allowed():
    shortcuts.skip_unused_processes()
settings = {"gcs_address": sys.argv[1], "num_cpus": int(sys.argv[2]), "num_gpus": int(sys.argv[3])}
settings |= dict.fromkeys(("min_worker_port", "max_worker_port", "node_manager_port"), 0)
params = RayParams(object_store_memory=10**8, include_log_monitor=False, **settings)
node = Node(params, head=False, shutdown_at_exit=False)
print("NODE", node.node_id, flush=True)
sys.stdin.read()
"""


@pytest.fixture(scope="module", autouse=True)
def session():
    # Ray would take a quarter of a minute to miss a dead node. One that is only slow is given as long as ever.
    sooner = {"RAY_health_check_initial_delay_ms": "500", "RAY_health_check_period_ms": "200"}
    with environment(sooner), probes.own_ray(1, "public" if public_api_only() else "shortcuts") as session:
        yield session


@contextmanager
def node(session, cpus, gpus=0):
    """A further node of the embedded Ray, under the same guard. Leaving kills it, as if its host had died."""
    command = [sys.executable, "-c", NODE, session.head_address(), str(cpus), str(gpus)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    guarded = guarded_environment(session._own.scratch)
    with subprocess.Popen(command, env=guarded, start_new_session=True, **pipes) as started:
        try:
            started.node_id = next(line for line in started.stdout if line.startswith("NODE")).split()[1]
            wait_for(lambda: started.node_id in alive())
            yield started
        finally:
            kill_group(started)


def alive():
    return {node["NodeID"] for node in ray.nodes() if node["Alive"]}


@pytest.fixture(autouse=True)
def only_the_head():
    wait_for(lambda: len(alive()) == 1)


def workers_for(session):
    return probes.workers_for(session, PROBLEM, ROWS, may_grow=True)


def search(folder, **settings):
    spec = narxsearch.Search(target="y", inputs="u", out=folder / "run", tracking_uri=folder / "log.db", **settings)
    return spec.run(plant())


def demand():
    """What the autoscaler reads."""
    load = ray._private.worker.global_worker.gcs_client.get_all_resource_usage().resource_usage_data
    groups = (group for group in ray.util.placement_group_table().values() if group["state"] == "PENDING")
    actors = [dict(wanted.shape) for wanted in load.resource_load_by_shape.resource_demands]
    return [*actors, *(group["bundles"][0] for group in groups)]


def test_a_search_that_waits_for_a_gpu_node_says_so_and_gives_up_in_the_end(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(dispatch, "STARVED_SECONDS", 1.0)
    monkeypatch.setattr("narxsearch.run.launch.cannot_grow", lambda _: False)
    with pytest.raises(narxsearch.SearchFailed, match="No GPU node joined"):
        search(tmp_path, device="gpu", trials=1)
    assert "The cluster has no GPU node. Asking for one" in caplog.text


def test_a_late_node_is_asked_for_and_gets_work_which_runs_again_when_it_dies(session, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "ATTEMPTS", 1)  # The death of a node uses up none.
    marker, head = tmp_path / "held", ray.get_runtime_context().get_node_id()

    def story():
        while {"CPU": 1.0} not in demand():
            yield probe()
        with node(session, cpus=1):
            while all(place["node"] == head for place in queue.places()):
                yield probe()
            while not marker.exists():
                yield probe(f"wait unless on {head}", marker)

    queue = ListQueue(story())
    with workers_for(session) as workers:
        workers.run(queue)
    places = queue.places()
    assert len(places) == queue.given  # Every job, the one that the dead node held too.
    # Each node read the data from its shared memory, and once.
    assert all(place["shared"] for place in places) and len({(p["node"], p["data"]) for p in places}) == 2


@pytest.fixture(scope="class")
def gpu_node(session):
    wait_for(lambda: len(alive()) == 1)
    with node(session, cpus=0, gpus=1) as started:
        yield started


@pytest.mark.usefixtures("gpu_node")
class TestWithAGpuNode:
    @pytest.fixture
    def only_the_head(self):
        pass

    def test_the_node_was_given_the_guard(self, gpu_node):
        given = next(p for p in psutil.Process(gpu_node.pid).children() if p.name() == "raylet").environ()
        assert Path(given["HOME"], "ray_bootstrap_config.yaml").exists() and given["HOME"] != str(Path.home())
        assert given["RAY_USAGE_STATS_ENABLED"] == given["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"

    def test_small_candidates_get_a_core_and_large_ones_share_the_gpu(self, session, gpu_node):
        def story():
            yield from (probe(), probe(weights=700))
            while len({place["pid"] for place in queue.places() if place["device"] == "cuda"}) < 2:
                yield probe(weights=700)

        queue, batch = ListQueue(story()), ListQueue([probe(), probe(weights=700)])
        with (
            held(num_cpus=0, num_gpus=0.5),
            workers_for(session) as workers,
        ):  # Two workers start sooner than four.
            workers.run(queue)
            workers.run(batch)
        assert queue.asked_large[0] and not all(queue.asked_large)
        for small, *large in (queue.places(), batch.places()):
            assert (small["holds"], small["engine"], small["device"]) == ({"CPU": 1}, "kernel", "cpu")
            assert all(place["holds"] == {"GPU": 0.25} for place in large)
            assert {(p["node"], p["engine"], p["device"]) for p in large} == {(gpu_node.node_id, "torch", "cuda")}

    def test_device_cpu_leaves_the_gpu_alone(self, session):
        placement = Placement("cpu", None, ROWS, True, session.resources)
        assert placement.placed(probe(weights=700)).settings.device == "cpu"

    def test_a_large_candidate_does_without_a_gpu_that_someone_else_holds(self, session, monkeypatch):
        monkeypatch.setattr(dispatch, "GPU_SECONDS", 0.5)
        queue = ListQueue([probe(weights=700)])
        with held(num_cpus=0, num_gpus=1), workers_for(session) as workers:
            workers.run(queue)
        assert [(place["engine"], place["device"]) for place in queue.places()] == [("kernel", "cpu")]

    def test_a_gpu_that_torch_cannot_use_is_given_up(self, session):
        if pytest.importorskip("torch").cuda.is_available():
            pytest.skip("The GPU that this test declares is real here.")
        queue = ListQueue([probe("use the device", weights=700)])
        with workers_for(session) as workers:
            workers.run(queue)
        assert [(place["engine"], place["device"]) for place in queue.places()] == [("kernel", "cpu")]

    def test_if_every_trial_fails_the_first_exception_is_shown(self, tmp_path):
        if pytest.importorskip("torch").cuda.is_available():
            pytest.skip("The GPU that this test declares is real here, so its trials succeed.")
        with pytest.raises(narxsearch.SearchFailed, match=r"All 2 trials failed. Trial 0: NoAccelerator: .*CUDA"):
            search(tmp_path, device="gpu", trials=2, workers=1, method="sweep")
        assert list(pd.read_csv(tmp_path / "run" / "trials.csv")["device"]) == ["cuda", "cuda"]


@contextmanager
def held(**resources):
    holder = ray.remote(type("Holder", (), {})).options(**resources).remote()
    ray.get(holder.__ray_ready__.remote())
    try:
        yield
    finally:
        ray.kill(holder)


def test_a_search_ends_when_no_core_ever_becomes_free(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(dispatch, "STARVED_SECONDS", 1.0)
    with held(num_cpus=1):
        with pytest.raises(narxsearch.SearchFailed, match="No trial ended within the budget"):
            search(tmp_path_factory.mktemp("budget"), budget="1s")
        with pytest.raises(narxsearch.SearchFailed, match="has had no free CPU"):
            search(tmp_path_factory.mktemp("trials"), trials=3)


@pytest.mark.parametrize(
    ("rows", "settings", "large"),
    [(20_000, {}, True), (500, {}, False), (20_000, {"max_weights": 300}, False)],
)
def test_the_best_network_is_widened_for_a_gpu_if_the_rows_and_the_user_allow(rows, settings, large):
    spec = narxsearch.Search(target="y", inputs="u", **settings)
    context = SearchContext.of(spec, read_dataset(spec, plant(rows)))
    candidate = design(context, {"family": "narx", "hidden": 4, "order": 3}, 0)
    best = Trial(0, candidate, Outcome("ok", running_errors=(0.1,), weights=candidate.network.size, hidden=4))
    wide = widened(context, [best], np.random.default_rng(0))
    assert bool(wide) == large
    assert not large or (gains_from_gpu(wide, rows) and wide.params["order"] == 3)
