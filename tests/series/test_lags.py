import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.series.embedding import embedding_delay, embedding_dimension
from narxsearch.series.lags import partial_autocorrelation_lags, seasonal_periods
from narxsearch.series.recordings import Span, filled_from_past
from narxsearch.series.screening import screen


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("seed", range(3))
def test_partial_autocorrelation_finds_the_lags_of_an_autoregression(seed):
    series = lfilter([1], [1, -0.9, 0.5], noise(seed, 3000))
    series[::97] = np.nan
    assert sorted(partial_autocorrelation_lags(series, 40)[:2]) == [1, 2]


@pytest.mark.parametrize("natural", [(), (24, 168)])
def test_the_day_and_the_week_are_found_with_or_without_a_clock(natural):
    hours = np.arange(24 * 7 * 20)
    series = np.sin(2 * np.pi * hours / 24) - 0.9 * (hours // 24 % 7 >= 5) + 0.2 * noise(0, len(hours))
    assert seasonal_periods(series, natural, 400) == [24, 168]


def test_a_season_is_found_under_a_trend():
    months = np.arange(96)
    assert seasonal_periods(months + np.tile(4 * noise(1, 12), 8) + noise(2, 96), (12,), 38) == [12]


@pytest.mark.parametrize("seed", range(5))
def test_noise_and_random_walks_have_no_season(seed):
    assert seasonal_periods(noise(seed, 1000), (), 300) == []
    assert seasonal_periods(noise(seed, 1000).cumsum(), (), 300) == []


def test_a_weak_long_season_is_found_behind_a_strong_short_one_without_dates():
    rows = np.arange(3000)
    series = 5 * np.sin(2 * np.pi * rows / 12) + np.tile(0.7 * noise(1, 100), 30) + noise(2, 3000)
    assert seasonal_periods(series, (), 1000) == [12, 100]


def test_a_smooth_yearly_season_is_found_in_noisy_days():
    days = np.arange(365 * 6)
    assert seasonal_periods(
        np.sin(2 * np.pi * days / 365) + 3 * np.tile(noise(1, 7), 313)[: len(days)] + noise(2, len(days)), (7, 365), 800
    ) == [7, 365]


def test_the_embedding_delay_of_a_noisy_wave_is_a_quarter_of_its_period():
    series = np.sin(2 * np.pi * np.arange(20_000) / 40) + 0.4 * noise(0, 20_000)
    assert embedding_delay(series, 30) in (9, 10, 11)


def test_the_henon_map_unfolds_in_two_dimensions():
    x = [0.1, 0.1]
    for _ in range(1100):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    assert embedding_dimension(np.array(x[100:]), 1) == 2


def test_screening_finds_a_product_that_no_linear_term_shows():
    signals = noise(0, 3, 1000)
    wanted = np.roll(signals[0], 2) * np.roll(signals[1], 5) + np.roll(signals[2], 7) + 0.1 * noise(1, 1000)
    linear, curved = screen(signals, wanted, [Span(0, 1000)], [(row, lag) for row in range(3) for lag in range(10)])
    assert linear == [(2, 7)]
    assert sorted(curved) == [(0, 2), (1, 5), (2, 7)]


def test_gaps_are_filled_from_the_past_of_their_own_recording():
    filled = filled_from_past(np.array([[1, np.nan, 3, np.nan, 5, np.nan]]), [Span(0, 3), Span(3, 6)])
    np.testing.assert_array_equal(filled, [[1, 1, 3, np.nan, 5, 5]])
