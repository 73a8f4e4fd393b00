import numpy as np
import pytest

from narxsearch.models.ensemble import Ensemble, Origins, combined
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear
from narxsearch.models.wiring import Differencing
from narxsearch.series.transforms import Transform


def test_errors_made_on_padded_history_are_not_carried_on():
    """A season that repeats exactly leaves a moving average no error to feed back."""
    layout = Layout(0, 1, target_lags=(), error_lags=(4,), differencing=Differencing((4,), (1.0,)))
    network = linear(layout)
    network = network.with_weights([-0.9 * (edge.source > 0) for edge in network.trained])
    series = np.tile([1.0, 5.0, 2.0, 9.0], 5)[None]
    origins = Origins(*np.array([[0], [12], [20]]))
    predicted = Ensemble.single(network, (Transform(),)).predict(np.empty((0, 20)), series, origins)
    np.testing.assert_allclose(predicted.ravel(), series[0, 12:], atol=1e-12)


@pytest.mark.parametrize("wild", [1e30, np.inf, np.nan])
def test_one_diverged_member_does_not_ruin_the_winsorised_mean(wild):
    predictions = np.array([1.0, 2.0, 3.0, 4.0, 5.0, wild])
    assert combined(predictions, np.ones(6), "winsorised mean") == pytest.approx(np.mean([2, 2, 3, 4, 5, 5]))


@pytest.mark.parametrize(
    ("ensemble_weights", "median"), [([1, 1, 1, 1], 3.0), ([5, 1, 1, 1], 1.0), ([1, 1, 2, 1], 4.0)]
)
def test_the_weighted_median(ensemble_weights, median):
    assert combined(np.array([1.0, 2.0, 4.0, 8.0]), np.array(ensemble_weights, dtype=float), "median") == pytest.approx(
        median
    )
