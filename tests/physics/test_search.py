"""One short search in this process, of a tank whose equations lack its outflow's curve."""

import json
from random import Random

import numpy as np
import pytest

import narxsearch
from benchmarks.grey_boxes import PLANTS, documented, recording
from benchmarks.local import local_search
from narxsearch import InputError
from narxsearch.evolution.resizing import resized
from narxsearch.export.summary import facts, summary
from narxsearch.report.summary import score_table
from narxsearch.run.outputs import summarise
from narxsearch.run.records import decode_trial, encode_trial
from tests.export.stepping import RUNNERS

FRAME = recording(PLANTS["tank"], np.random.default_rng(0), rows=300, noise=0.005)


def searched(derivative, trials):
    equations = {
        "parameters": {"a": 0.3, "b": {"start": 0.2, "min": 0}},
        "states": {"h": derivative},
        "outputs": {"y": "h"},
    }
    search = narxsearch.Search(
        target="y", inputs="u", time="t", simulate=True, equations=equations, trials=trials, method="sweep"
    )
    return local_search(search, FRAME)


@pytest.fixture(scope="module")
def known():
    return searched("a*u - b*sqrt(h)", 2)


@pytest.fixture(scope="module")
def grey():
    return searched("a*u - b*h + net(h)", 3)


def test_minimal_is_the_physics_and_both_files_show_its_parameters(known, tmp_path):
    assert known.final_models.minimal.model.about["family"] == "physics"
    for final in (known.final_models.best, known.final_models.minimal):
        final.model.save(tmp_path / "model.json")
        model = narxsearch.load(tmp_path / "model.json")
        for name, truth in PLANTS["tank"].truth.items():
            found = facts(model)["parameters"][name]
            assert abs(found["value"] - truth) < 4 * found["standard_error"] < 0.01 * truth
        assert "  dh/dt = a*u - b*sqrt(h)" in summary(model)


def test_the_linearisation_has_the_tanks_pole(known):
    system = known.final_models.minimal.model.linearise({"u": 1.2})  # The level then rests at 4.
    assert np.abs(np.linalg.eigvals(system.A)).max() == pytest.approx(np.exp(-0.3 / (2 * np.sqrt(4))), rel=1e-3)


@pytest.mark.parametrize("format", ["python", "c", "torch"])
def test_exports_run_as_the_model_does(grey, format, tmp_path):
    model, (name, run) = grey.final_models.minimal.model, RUNNERS[format]
    narxsearch.export_model(model, format, tmp_path / name)
    inputs, measured = (FRAME[[name]].to_numpy(copy=True) for name in "uy")
    measured[5:] = np.nan
    stepped = run(tmp_path / name, inputs, measured, None)[5:, 0]
    assert stepped == pytest.approx(model.simulate(FRAME, warmup=5)["y"].to_numpy(), rel=1e-9)


def test_a_network_learns_what_the_physics_misses_and_the_summary_compares_them(grey):
    table = score_table(summarise(grey.context, grey.trials, grey.final_models), "y")
    errors = {row[0]: row[2] for row in table.rows}
    assert errors["physics + net"] == errors["minimal"] < errors["physics"] / 3
    assert "black box" in errors


def test_evolution_resizes_the_network_of_a_trial_from_the_journal_and_keeps_the_physics(grey):
    problem = grey.context.problem
    trials = [decode_trial(json.loads(json.dumps(encode_trial(trial, problem)))) for trial in grey.trials]
    parent = next(trial for trial in trials if trial.candidate.family == "physics-net")
    children = {c.params["operator"]: c for seed in range(8) for c in resized(problem, trials, 0, Random(seed))}
    sizes = {name: child.network.size - parent.weights for name, child in children.items()}
    assert (sizes["add unit"], sizes["prune unit"]) == (3, -3)
    assert sizes["prune edges"] < 0
    for child in children.values():
        assert {"value_a", "value_b"} <= {unit.name for unit in child.network.units}
    assert children["add unit"].run(problem).error < 1.5 * parent.error


@pytest.mark.parametrize(("name", "states"), [("tank", 1), ("tanks", 2), ("emps", 2)])
def test_the_docs_configs_are_valid(name, states):
    assert len(narxsearch.Search(**documented(name)).equations["states"]) == states


def test_an_update_is_refused_since_the_parameters_would_be_stale(known):
    with pytest.raises(InputError, match="known equations"):
        known.final_models.minimal.model.update(None)


def test_a_refit_finds_the_parameters_of_a_tank_that_has_changed(known, tmp_path):
    known.final_models.minimal.model.save(tmp_path / "model.json")
    later = recording(PLANTS["tank"], np.random.default_rng(1), rows=300, noise=0.005)
    parameters = facts(narxsearch.load(tmp_path / "model.json").refit(later.assign(u=later.u / 1.25)))["parameters"]
    for name, factor in (("a", 1.25), ("b", 1)):
        truth, found = factor * PLANTS["tank"].truth[name], parameters[name]
        assert abs(found["value"] - truth) < 4 * found["standard_error"] < 0.01 * truth


def test_a_refitted_grey_box_is_as_good_as_it_was(grey):
    old = grey.final_models.minimal.model
    before, after = (model.score(FRAME)["targets"]["y"]["rmse"] for model in (old, old.refit(FRAME)))
    assert after < 1.1 * before
