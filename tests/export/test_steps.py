"""Every format's step gives the model's own predictions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from narxsearch.api.model import export_model
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.families import FAMILIES
from narxsearch.models.graph import Network, Unit
from narxsearch.series.recordings import Roles
from tests.export.events import event_model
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
    np.testing.assert_allclose(stepped, expected[list(model.roles.targets)], rtol=0, atol=1e-9)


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
    model = family_model(family, turn, MIXED, transform=["none", "sqrt"][turn % 2], **options)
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
    assert_agrees(model, "torch", tmp_path, made_frame(model, 60, gaps=0.2), 30, (name, run_torch))
    export_model(model, "torch", tmp_path / name)


@pytest.mark.parametrize("format", ["python", "c"])
def test_a_diverging_model_gives_no_number_and_no_error(format, tmp_path):
    model = family_model("linear", transform="log", target_lags=(1,))
    member = model.ensemble.members[0]
    network = member.network.with_weights(np.full(len(member.network.weights), 50.0))
    model = replace(model, ensemble=Ensemble.single(network, member.transforms))
    name, run = RUNNERS[format]
    export_model(model, format, tmp_path / name)
    assert run(tmp_path / name, np.full((300, 1), 9.0), np.full((300, 1), np.nan), None)[-1, 0] == np.inf
