"""Every format's step gives the model's own predictions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from narxsearch.api.model import export_model
from narxsearch.export.step import lower
from narxsearch.models.ensemble import Ensemble, Member, Origins
from narxsearch.models.families import FAMILIES
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.models.model import PerSeries
from narxsearch.series.recordings import Roles
from narxsearch.series.series_table import SeriesTable
from narxsearch.series.transforms import Transform
from tests.export.events import GUARDED, event_model
from tests.export.stepping import RUNNERS, arrays, recordings, run_torch
from tests.models.graphs import elementary_network
from tests.models.made_models import (
    AWKWARD,
    MIXED,
    blanked,
    family_model,
    made_frame,
    made_transform,
    model_of,
    random_model,
)

every_format = pytest.mark.parametrize("format", RUNNERS)
ALONE = Roles(("y",))
RANDOM = {
    "single": {},
    "no inputs": {"roles": ALONE},
    "calendar alone": {"roles": ALONE, "calendar": True},
    "mean": {"members": 3, "calendar": True, "longest": 40},
    "winsorised mean": {"members": 11, "combine": "winsorised mean"},
    "median": {"members": 6, "combine": "median"},
    "direct": {"members": 4, "direct": True},
    "direct median of awkward names": {"members": 7, "combine": "median", "direct": True, "roles": AWKWARD},
}


def assert_agrees(model, format, folder, frame, warmup, runner=None):
    """One step ahead up to `warmup`, and in free run from there."""
    name, run = runner or RUNNERS[format]
    export_model(model, format, folder / name)
    stepped = run(folder / name, *arrays(model, blanked(frame, model, warmup)))
    expected = pd.concat([model.backtest(frame, 0, horizon=1)[:warmup], model.simulate(frame, warmup)])
    assert np.isfinite(stepped).all()
    np.testing.assert_allclose(stepped, expected[list(model.roles.targets)], rtol=1e-12, atol=1e-9)


@every_format
@pytest.mark.parametrize("kind", RANDOM)
def test_random_graphs_over_1000_free_steps(format, kind, tmp_path):
    seed = list(RANDOM).index(kind)
    model = random_model(np.random.default_rng(seed), **RANDOM[kind])
    assert_agrees(model, format, tmp_path, made_frame(model, 1060, seed, gaps=0.3), 60)


def assert_agrees_on_events(model, format, folder, runner=None):
    frame = made_frame(model, 220, gaps=0.1)
    frame.loc[60:, "u"] = np.nan
    frame.loc[0, ["offer", "mode"]] = 5.0, "low"
    name, run = runner or RUNNERS[format]
    export_model(model, format, folder / name)
    inputs, measured, seconds = arrays(model, blanked(frame, model, 60))
    expected = model.predict(recordings(model, frame), Origins(*np.array([[0], [60], [220]])))[:, 0].T
    assert inputs.shape[1] == 7 and (inputs[:, 3:] == 1).any(axis=0)[1:].all()
    assert np.isin(expected, model.bounds).any() and not np.isin(expected, model.bounds).all()
    np.testing.assert_allclose(run(folder / name, inputs, measured, seconds)[60:], expected, rtol=0, atol=1e-9)


@every_format
@pytest.mark.parametrize("options", [{}, {"members": 3, "combine": "median", "calendar": True}])
def test_products_bounds_past_inputs_and_events(format, options, tmp_path):
    assert_agrees_on_events(event_model(np.random.default_rng(1), **options), format, tmp_path)


@pytest.mark.parametrize("name", ["plant.pt", "plant.pt2"])
def test_torch_archives_with_events(name, tmp_path):
    assert_agrees_on_events(event_model(np.random.default_rng(1)), "torch", tmp_path, (name, run_torch))


@pytest.mark.parametrize("format", ["python", "torch"])
def test_events_that_are_left_out_do_not_happen(format, tmp_path):
    model, (name, run) = event_model(np.random.default_rng(1)), RUNNERS[format]
    export_model(model, format, tmp_path / name)
    inputs, measured, _ = arrays(model, made_frame(model, 12))
    usual = np.hstack([inputs[:, :3], np.tile([3.0, 0, 0, 0], (12, 1))])
    expected = run(tmp_path / name, usual, measured, None)
    np.testing.assert_array_equal(run(tmp_path / name, inputs[:, :3], measured, None), expected)
    assert (run(tmp_path / name, inputs, measured, None) != expected).any()


@every_format
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(format, family, tmp_path):
    turn = list(FAMILIES).index(family)
    options = {"differences": [(), (1,), (1, 4)][turn % 3], "error_lags": [(1, 3), ()][turn % 2]}
    model = family_model(family, turn, MIXED, transform=["none", "sqrt", "asinh"][turn // 2 % 3], **options)
    assert_agrees(model, format, tmp_path, made_frame(model, 60, turn, gaps=0.1), 30)


@every_format
@pytest.mark.parametrize(("warmup", "first_row_known"), [(0, True), (1, True), (3, False)])
def test_the_first_rows(format, warmup, first_row_known, tmp_path):
    model = family_model("narx-p", roles=MIXED, calendar=True, transform="log")
    frame = made_frame(model, 30)
    frame["time"] -= pd.Timedelta(days=7 * 3000 - 1)  # before 1970
    frame.loc[2, "y"] = -1.0  # under the transform's floor
    if not first_row_known:
        frame.loc[0, ["y", "u", "mode"]] = np.nan
    assert_agrees(model, format, tmp_path, frame, warmup)


@pytest.mark.parametrize("format", [*RUNNERS, "plant.pt"])
def test_the_elementary_functions(format, tmp_path):
    model = model_of(Ensemble.single(elementary_network(np.random.default_rng(0), 1), (made_transform("none"),)))
    format, runner = (format, None) if format in RUNNERS else ("torch", (format, run_torch))
    assert_agrees(model, format, tmp_path, made_frame(model, 80, gaps=0.1), 30, runner)


@every_format
def test_a_network_pruned_of_every_edge(format, tmp_path):
    network = Network(1, (Unit("y1", "linear"),), (0,), ())
    model = model_of(Ensemble.single(network, (made_transform("none"),)))
    assert_agrees(model, format, tmp_path, made_frame(model, 5), 2)


@pytest.mark.parametrize("name", ["plant.pt", "plant.pt2"])
def test_torch_archives(name, tmp_path):
    model = random_model(np.random.default_rng(1), AWKWARD, calendar=True, members=4, combine="median", direct=True)
    model = replace(model, table=GUARDED.joined({"reach": np.zeros((2, 1))}))  # so tight that the guard often acts
    assert_agrees(model, "torch", tmp_path, made_frame(model, 60, gaps=0.2), 30, (name, run_torch))
    export_model(model, "torch", tmp_path / name)


def diverging_model(members, combine="mean", version=3):
    """In the first network, y overflows within 60 rows and ends as NaN, and z swings out past the guard's limit."""
    edges = (Edge(5, 0, 1, 1e6), Edge(5, 0, 2, -1e6), Edge(1, 0, 0, 0.1), Edge(6, 1, 1, -2.5), Edge(1, 1, 1, 0.1))
    network = Network(4, (Unit("y1", "linear"), Unit("y2", "linear")), (0, 1), edges)
    model = random_model(np.random.default_rng(0), members=members)
    first = Member(network, (made_transform("none"), made_transform("sqrt")), 2.0)
    table = replace(GUARDED, version=version)
    return replace(model, ensemble=Ensemble((first, *model.ensemble.members[1:]), combine), table=table)


@every_format
@pytest.mark.parametrize(("members", "combine", "warmup"), [(1, "mean", 0), (3, "mean", 20), (3, "median", 20)])
def test_the_last_value_takes_the_place_of_a_network_that_diverges(format, members, combine, warmup, tmp_path):
    model = diverging_model(members, combine)
    frame = made_frame(model, 100)
    frame.loc[17:19, "z"] = np.nan
    assert_agrees(model, format, tmp_path, frame, warmup)


@every_format
def test_one_of_many_series_is_guarded_by_its_own_level_and_reach(format, tmp_path):
    model = diverging_model(2)
    columns = {"level": [500, 10], "reach": [90, 6], "group": [0, 0], "transform": [2, 2], "floor": [1, 1]}
    columns |= {f"{kind}_scale": [3, 0.5] for kind in ("none", "sqrt", "log")}
    table = SeriesTable({name: np.array([values] * 2, dtype=float) for name, values in columns.items()})
    members = tuple(replace(member, transforms=(Transform(),) * 2) for member in model.ensemble.members)
    series = PerSeries(pd.DataFrame({"shop": ["north", "south"]}), 50, wide=False)
    south = replace(model, ensemble=Ensemble(members), table=table, per_series=series).for_series("south")
    assert lower(south).guards[0][1:] == (10, 6)
    assert_agrees(south, format, tmp_path, made_frame(model, 60).assign(shop="south"), 20)


def test_a_model_of_version_2_is_guarded_step_by_step(tmp_path):
    model, (name, run) = diverging_model(1, version=2), RUNNERS["python"]
    frame = made_frame(model, 40)
    export_model(model, "python", tmp_path / name)
    stepped = run(tmp_path / name, *arrays(model, blanked(frame, model, 10)))[10:]
    np.testing.assert_allclose(stepped, diverging_model(1).simulate(frame, 10)[["y", "z"]], rtol=0, atol=1e-9)
    assert stepped[0, 1] != stepped[-1, 1] == pytest.approx(frame.z[9])


@pytest.mark.parametrize("format", ["python", "c"])
def test_a_diverging_model_without_a_guard_gives_no_number_and_no_error(format, tmp_path):
    model = family_model("linear", transform="log", target_lags=(1,))
    member = model.ensemble.members[0]
    network = member.network.with_weights(np.full(len(member.network.weights), 50.0))
    model = replace(model, ensemble=Ensemble.single(network, member.transforms))
    name, run = RUNNERS[format]
    export_model(model, format, tmp_path / name)
    assert run(tmp_path / name, np.full((300, 1), 9.0), np.full((300, 1), np.nan), None)[-1, 0] == np.inf
