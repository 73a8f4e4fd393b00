"""Several Ray nodes on this machine. One declares a GPU, though there is none: no tensor goes to it."""

from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import ray

import narxsearch
from narxsearch.cluster import dispatch, embedded
from narxsearch.cluster.executor import RayExecutor
from narxsearch.cluster.placement import Placement, gains_from_gpu
from narxsearch.cluster.runtime import ray_session
from narxsearch.environment import environment
from narxsearch.evaluation.candidate import Outcome
from narxsearch.evaluation.trial import Trial
from narxsearch.run.gpu_candidates import widened
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.design import design
from tests.cluster.probes import ListFeed, probe
from tests.run.searching import plant
from tests.tracking.helpers import wait_for

ROWS = 100_000
PROBLEM = SimpleNamespace(targets=np.zeros((1, ROWS)))
PHASES = pytest.mark.parametrize("phase", ["tune", "drain"])


@pytest.fixture(scope="module", autouse=True)
def head():
    # Ray would take a quarter of a minute to miss a dead node. One that is only slow is given as long as ever.
    sooner = {"RAY_health_check_initial_delay_ms": "500", "RAY_health_check_period_ms": "200"}
    with environment(sooner), ray_session(None, 1):
        yield


@contextmanager
def node(cpus, gpus=0):
    """A further node of the embedded Ray, under the same guard. Leaving kills it, as if its host had died."""
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    settings = {"gcs_address": ray.get_runtime_context().gcs_address, "object_store_memory": 10**8}
    settings |= dict.fromkeys(("min_worker_port", "max_worker_port", "node_manager_port"), 0)
    params = RayParams(num_cpus=cpus, num_gpus=gpus, include_log_monitor=False, **settings)
    with closing(embedded._Keeper()) as keeper:
        try:
            with environment(embedded._environment_for_ray(keeper.scratch)), embedded._core_processes_only(keeper):
                started = Node(params, head=False, shutdown_at_exit=False, spawn_reaper=False)
            wait_for(lambda: started.node_id in alive())
            yield started
        finally:
            keeper.kill_processes()


def alive():
    return {node["NodeID"] for node in ray.nodes() if node["Alive"]}


@pytest.fixture(autouse=True)
def only_the_head():
    wait_for(lambda: len(alive()) == 1)


def workers_for(phase, device="auto"):
    return closing(RayExecutor(PROBLEM, Placement(device, None, ROWS, may_grow=True), phase == "tune"))


def search(folder, **settings):
    spec = narxsearch.Search(target="y", inputs="u", out=folder / "run", tracking_uri=folder / "log.db", **settings)
    return spec.run(plant())


def demand():
    """What the autoscaler reads."""
    load = ray._private.worker.global_worker.gcs_client.get_all_resource_usage().resource_usage_data
    return [dict(wanted.shape) for wanted in load.resource_load_by_shape.resource_demands]


def test_a_gpu_that_the_cluster_lacks_is_refused_at_once(tmp_path):
    with pytest.raises(narxsearch.InputError, match="this Ray has none"):
        search(tmp_path, device="gpu", trials=1)


@PHASES
def test_a_late_node_is_asked_for_and_gets_work_which_runs_again_when_it_dies(phase, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "ATTEMPTS", 1)  # The death of a node uses up none.
    marker, head = tmp_path / "held", ray.get_runtime_context().get_node_id()

    def story():
        while {"CPU": 1.0} not in demand():
            yield probe()
        with node(cpus=1):
            while all(place["node"] == head for place in queue.places()):
                yield probe()
            while not marker.exists():
                yield probe(f"wait unless on {head}", marker)

    queue = ListFeed(story())
    with workers_for(phase) as workers:
        getattr(workers, phase)(queue)
    places = queue.places()
    assert len(places) == len(queue.asked_large) - 1  # Every job, the one that the dead node held too.
    # Each node read the data from its shared memory, and once.
    assert all(place["shared"] for place in places) and len({(p["node"], p["data"]) for p in places}) == 2


@pytest.fixture(scope="class")
def gpu_node():
    wait_for(lambda: len(alive()) == 1)
    with node(cpus=0, gpus=1) as started:
        yield started


@pytest.mark.usefixtures("gpu_node")
class TestWithAGpuNode:
    @pytest.fixture
    def only_the_head(self):
        pass

    def test_the_node_was_given_the_guard(self, gpu_node):
        given = psutil.Process(gpu_node.all_processes["raylet"][0].process.pid).environ()
        assert Path(given["HOME"], "ray_bootstrap_config.yaml").exists() and given["HOME"] != str(Path.home())
        assert given["RAY_USAGE_STATS_ENABLED"] == given["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"

    def test_small_candidates_get_a_core_and_large_ones_share_the_gpu(self, gpu_node):
        def story():
            yield from (probe(), probe(weights=700))
            while len({place["pid"] for place in queue.places() if place["device"] == "cuda"}) < 2:
                yield probe(weights=700)

        queue, batch = ListFeed(story()), ListFeed([probe(), probe(weights=700)])
        with held(num_cpus=0, num_gpus=0.5), workers_for("tune") as workers:  # Two workers start sooner than four.
            workers.tune(queue)
            workers.drain(batch)
        assert queue.asked_large[0] and not all(queue.asked_large)
        for small, *large in (queue.places(), batch.places()):
            assert (small["holds"], small["engine"], small["device"]) == ({"CPU": 1}, "kernel", "cpu")
            assert all(place["holds"] == {"GPU": 0.25} for place in large)
            assert {(p["node"], p["engine"], p["device"]) for p in large} == {(gpu_node.node_id, "torch", "cuda")}

    def test_device_cpu_leaves_the_gpu_alone(self):
        assert Placement("cpu", None, ROWS, True).placed(probe(weights=700)).settings.device == "cpu"

    def test_a_large_candidate_does_without_a_gpu_that_someone_else_holds(self, monkeypatch):
        monkeypatch.setattr(dispatch, "GPU_SECONDS", 0.5)
        queue = ListFeed([probe(weights=700)])
        with held(num_cpus=0, num_gpus=1), workers_for("drain") as workers:
            workers.drain(queue)
        assert [(place["engine"], place["device"]) for place in queue.places()] == [("kernel", "cpu")]

    def test_if_every_trial_fails_the_first_exception_is_shown(self, tmp_path):
        if pytest.importorskip("torch").cuda.is_available():
            pytest.skip("The GPU that this test declares is real here, so its trials succeed.")
        with pytest.raises(narxsearch.SearchFailed, match=r"All 2 trials failed. Trial 0: \w+Error: .*(CUDA|NVIDIA)"):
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
    assert not large or (gains_from_gpu(wide.candidate, rows) and wide.params["order"] == 3)
