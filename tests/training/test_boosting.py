import numpy as np
import pytest

from narxsearch.models.ensemble import Origins
from narxsearch.training.boosting import LOSSES, boost, reweighted, row_errors
from tests.training.systems import error_of, fitted, network_for, plant, problem_of, training_on

EQUAL = np.full(4, 0.25)


@pytest.mark.parametrize(
    ("loss", "mean"), [("linear", 0.375), ("quadratic", 0.3125), ("exponential", (2 - np.exp(-0.5) - np.exp(-1)) / 4)]
)
def test_the_update_worked_by_hand(loss, mean):
    found, attention = reweighted(EQUAL, np.array([0, 0, 1.0, 2.0]), loss, 4)
    assert found == pytest.approx(mean)
    assert attention.sum() == pytest.approx(1)
    # Above the floor of 1 / (Q + k), the worst row outweighs the best by α to the power of its loss.
    worst = 1 - np.exp(-1) if loss == "exponential" else 1
    assert (attention[3] - 1 / 8) / (attention[0] - 1 / 8) == pytest.approx(((1 - mean) / mean) ** worst)


def test_k_of_0_keeps_the_rows_equal():
    np.testing.assert_allclose(reweighted(EQUAL, np.array([0, np.nan, 1, 9]), "linear", 0)[1], EQUAL)


def test_row_errors_are_those_of_the_forecasts():
    problem = problem_of(*plant(100))
    ensemble, rows = fitted(problem, network_for(problem)), np.arange(1, 100)
    origins = Origins(0 * rows, rows, rows + 1)
    errors = row_errors(ensemble.members[0].network, training_on(problem))
    np.testing.assert_allclose(errors[1:] ** 2, problem.losses(problem.predict(ensemble, origins), origins)[0])
    assert np.isnan(errors[0])


def test_the_next_network_attends_to_the_row_that_was_missed():
    u, y = plant()
    y[-1] += 3
    problem, scales = problem_of(u, y), []
    network = fitted(problem, network_for(problem)).members[0].network
    boost(lambda _, training: scales.append(training.signals.scale) or network, [network] * 2, training_on(problem))
    np.testing.assert_allclose(scales[0], 1)
    assert scales[1].argmax() == 399 and np.mean(scales[1] ** 2) == pytest.approx(1)


def test_boosting_ends_at_a_mean_loss_of_a_half():
    problem = problem_of([], np.random.default_rng(0).choice([-1.0, 1.0], 300))
    assert len(fitted(problem, network_for(problem, "linear"), boost=9, boost_loss="linear").members) == 1


@pytest.mark.parametrize("loss", LOSSES)
def test_the_median_beats_the_usual_member(loss):
    problem = problem_of(*plant(noise=0.0))
    found = fitted(problem, network_for(problem), boost=7, boost_loss=loss, boost_k=400, iterations=4)
    alone = [error_of(problem, found.single(member.network, member.transforms)) for member in found.members]
    assert (len(alone), found.combine) == (7, "median")
    assert error_of(problem, found) < np.median(alone)


@pytest.mark.parametrize("trainer", ["lm", "cbptt", "delays"])
def test_the_whole_ensemble_keeps_to_the_limit_and_a_refit_to_its_size(trainer):
    problem = problem_of(*plant(delay=4))
    found = fitted(problem, network_for(problem), trainer=trainer, boost=20, max_weights=40, iterations=8)
    assert len(found.members) >= 3 and found.size <= 40
    again = fitted(problem, found, trainer=trainer, boost=20, max_weights=40, iterations=2)
    assert [m.network.size for m in again.members] == [m.network.size for m in found.members]
    assert again.combine == "median"
