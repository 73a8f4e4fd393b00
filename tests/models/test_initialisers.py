import numpy as np
import pytest

from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import narx
from narxsearch.models.initialisers import initialised

NETWORK = narx(Layout(0, 1, target_lags=tuple(range(1, 10)), hidden=(30,)))


def first_layer(initialiser):
    """[unit, tap], the bias first."""
    network = initialised(NETWORK, initialiser, np.random.default_rng(0))
    return np.array([edge.weight for edge in network.edges if edge.unit < 30]).reshape(30, 10)


@pytest.mark.parametrize(
    ("initialiser", "low", "high"),
    [("small", -0.36, 0.36), ("uniform", -1, 1), ("positive", 0, 1), ("glorot", -(0.15**0.5), 0.15**0.5)],
)
def test_uniform_initialisers_fill_their_range(initialiser, low, high):
    weights = first_layer(initialiser)
    assert low <= weights.min() < low + 0.05 and high - 0.05 < weights.max() <= high


def test_rows_or_columns_have_the_stated_length():
    np.testing.assert_allclose(np.linalg.norm(first_layer("unit-rows"), axis=1), 1)
    np.testing.assert_allclose(np.linalg.norm(first_layer("unit-columns")[:, 1:], axis=0), 1)
    np.testing.assert_allclose(np.linalg.norm(first_layer("nguyen-widrow")[:, 1:], axis=1), 0.7 * 30 ** (1 / 9))
