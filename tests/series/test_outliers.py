import numpy as np
import pytest

from narxsearch.series.outliers import outliers_in_history

ROWS = np.arange(1200)
WAVE = 100 + 20 * np.sin(ROWS / 4) + np.random.default_rng(0).normal(size=1200)


def found(values, explained=()):
    return np.flatnonzero(outliers_in_history(values, np.isin(ROWS, explained))).tolist()


@pytest.mark.parametrize(("rows", "value"), [([500], 1e4), ([0], -999), ([1199], 1e3), ([40, 41, 800], 5e3)])
def test_isolated_far_values_are_outliers(rows, value):
    assert found(np.where(np.isin(ROWS, rows), value, WAVE)) == rows


def test_steps_recurring_peaks_floods_and_events_are_none():
    assert found(WAVE + 1000 * (ROWS >= 1195)) == found(WAVE + 1000 * (ROWS >= 600)) == []
    assert found(WAVE + 1000 * (ROWS % 365 == 100)) == []
    assert found(WAVE + 1000 * np.exp(-np.abs(ROWS - 500) / 2)) == []
    assert found(WAVE + 1000 * (ROWS == 500), explained=[500]) == []
