"""The direct family, and one network for many targets, on series with known answers."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.local import local_search
from narxsearch import Search
from narxsearch.models.ensemble import Origins
from narxsearch.models.file import decode_ensemble, encode_ensemble
from narxsearch.training.pooling import copies
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.trainers import repeated_settings, with_settings
from tests.training.systems import error_of, fitted, network_for, problem_of

NO_INPUTS = np.zeros((0, 1))


def autoregression(shape, pole, seed=0):
    y = np.random.default_rng(seed).normal(size=shape)
    for row in range(1, y.shape[-1]):
        y[..., row] += pole * y[..., row - 1]
    return y


def direct_fit(problem, loss="squared", **layout):
    network = network_for(problem, "direct", (0,), steps=problem.task.steps, features=problem.features, **layout)
    return fitted(problem, network, trainer="ridge", loss=loss)


def response(problem, fit, target=0, origin=150):
    """By step: the change of a target's forecast when its last value is raised by 1."""
    origins, raised = Origins(*np.array([[0], [origin], [origin + problem.task.steps]])), problem.targets.copy()
    raised[target, origin - 1] += 1
    return (fit.predict(problem.inputs, raised, origins) - problem.raw_predictions(fit, origins))[target, 0]


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_each_step_learns_its_own_weight_on_the_last_value(loss):
    problem = problem_of(NO_INPUTS, autoregression(6000, -0.8), 3)
    assert response(problem, direct_fit(problem, loss)) == pytest.approx([-0.8, 0.64, -0.512], abs=0.1)


def test_a_knot_at_each_step_learns_weights_that_no_interpolation_has():
    problem = problem_of(NO_INPUTS, autoregression(9000, -0.9), 8)
    expected = (-0.9) ** np.arange(1, 9)
    assert response(problem, direct_fit(problem, knots=8)) == pytest.approx(expected, abs=0.12)
    assert response(problem, direct_fit(problem, knots=4)) != pytest.approx(expected, abs=0.3)


def test_the_family_alone_reads_an_input_after_the_step_and_does_without_where_it_is_not_known():
    u = 100 + 10 * autoregression(1500, 0.9)
    rows = pd.DataFrame({"u": u, "y": np.roll(u, -1) + np.random.default_rng(1).normal(size=1500)})[:-1]
    search = Search(target="y", inputs="u", horizon=4, family="direct", trials=1, test=0)
    model = local_search(search, rows[:1400]).final_models.best.model
    later = model.backtest(rows, 1403, 4)
    misses = (later.y - later.y_actual).to_numpy().reshape(-1, 4).std(axis=0)
    # The noise is 1, and a change of the input 10.
    assert misses[:3].max() < 4 and 7 < misses[3] < 14


def test_a_gap_counts_as_steps_ahead():
    problem = problem_of(NO_INPUTS, autoregression(500, 0.8).round(), 6)  # Values that repeat are measured too.
    fit, gapped = direct_fit(problem), problem.targets.copy()
    gapped[:, 300:302] = np.nan
    whole = fit.predict(problem.inputs, problem.targets, Origins(*np.array([[0], [300], [306]])))
    later = fit.predict(problem.inputs, gapped, Origins(*np.array([[0], [302], [306]])))
    np.testing.assert_allclose(later, whole[:, :, 2:], atol=1e-9)
    assert response(problem, fit)[0] == pytest.approx(0.8, abs=0.15)


def test_a_bent_effect_and_a_season_are_learnt_under_a_drifting_level():
    rng = np.random.default_rng(1)
    u, season = rng.normal(size=2100), np.tile(rng.normal(size=7), 300)
    y = 2 * np.abs(u) + season + 0.05 * rng.normal(size=2100).cumsum() + 0.1 * rng.normal(size=2100)
    problem = problem_of(u, y, 14)
    # The best possible error is 0.17.
    assert error_of(problem, direct_fit(problem, seasons=(7,), hidden=(40,)), 200) * y.std() < 0.3


def test_targets_share_one_network_whatever_their_sizes():
    y = autoregression((20, 200), 0.6)
    y += np.arange(20)[:, None] * np.linspace(0, 1e-3, 200)
    problem = problem_of(NO_INPUTS, y * np.geomspace(1, 100, 20)[:, None], 2)
    single = network_for(problem_of(NO_INPUTS, y[0], 2), "linear")
    fit = fitted(problem, copies(single, np.ones(20)), pooled=True, window=2, decay=0.5)
    responses = np.array([response(problem, fit, target) for target in range(20)])
    # One target's rows alone would give the pole to within 0.06.
    np.testing.assert_allclose(responses, np.tile([0.6, 0.36], (20, 1)), atol=0.04)
    np.testing.assert_allclose(responses, responses[::-1], atol=1e-9)
    saved = encode_ensemble(with_settings(fit, TrainingSettings(pooled=True, window=2, decay=0.5)))
    kept = repeated_settings(decode_ensemble(saved).members[0].network, TrainingSettings())
    assert (kept.pooled, kept.window, kept.decay) == (True, 2, 0.5)
