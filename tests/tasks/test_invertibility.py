import numpy as np
import pytest

from narxsearch.evaluation.candidate import Candidate
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.wiring import Differencing, Wiring
from narxsearch.tasks.invertibility import invertible
from narxsearch.training.settings import TrainingSettings
from tests.evaluation.plants import problem_of


def moving_average(problem, coefficients, differencing=()):
    wiring = Wiring(0, 1, Differencing(differencing, (0.5,)))
    taps = [wiring.error(0, lag) for lag in coefficients]
    (readout,) = wiring.readout()
    wiring.connect(taps, [readout])
    return Ensemble.single(wiring.finish().with_weights(list(coefficients.values())), problem.transforms["none"])


def unguarded_error(problem, ensemble):
    origins = problem.whole_task()
    return problem.relative_error(problem.raw_predictions(ensemble, origins), origins)


@pytest.mark.parametrize("differencing", [(), (1,)])
@pytest.mark.parametrize(
    ("coefficients", "expected"),
    [
        ({1: 0.5, 12: -0.4}, True),
        ({1: 1.5, 2: 0.7}, True),
        ({1: 1.5, 2: -0.7}, False),
        ({1: 0.905, 2: -0.645, 4: 0.198}, False),
    ],
)
def test_invertible_networks_are_those_whose_errors_stay_bounded(coefficients, expected, differencing):
    problem = problem_of(np.random.default_rng(0).normal(size=400))
    ensemble = moving_average(problem, coefficients, differencing)
    assert invertible(ensemble) == expected
    assert (unguarded_error(problem, ensemble) < 30) == expected


@pytest.mark.parametrize(("coefficient", "status"), [(0.99, "ok"), (1.01, "failed")])
def test_a_trial_fails_even_where_its_rows_are_too_few_to_show_the_growth(coefficient, status):
    problem = problem_of(np.random.default_rng(0).normal(size=60))
    start = moving_average(problem, {1: coefficient})
    assert unguarded_error(problem, start) < 30
    starts = (start,) * len(problem.folds)
    outcome = Candidate(start.members[0].network, "none", TrainingSettings(iterations=0), 0, starts).run(problem)
    assert outcome.status == status
