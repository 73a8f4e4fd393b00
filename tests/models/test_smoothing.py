"""Smoothing graphs against the recursions of the textbooks."""

import numpy as np
import pytest

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.ensemble import Member, Origins
from narxsearch.models.families import FAMILIES, Layout
from narxsearch.models.filtering import with_filters
from narxsearch.models.graph import Tap
from narxsearch.models.smoothing import Smoothing
from narxsearch.series.recordings import Span
from narxsearch.series.transforms import Transform

NOISE = np.random.default_rng(0).normal(size=400)


def forecast(smoothing, values, steps, transform="none"):
    network = FAMILIES["ets"].build(Layout(0, 1, smoothing=smoothing))
    padded, rows = np.r_[values, np.full(steps, np.nan)][None], len(values)
    origins = Origins(*np.array([[0], [rows], [rows + steps]]))
    return Member(network, (Transform(transform, floor=1e-9),)).predict(padded[:0], padded, origins).ravel()


def test_a_damped_trend_follows_holts_recursion():
    values, (alpha, beta, phi) = NOISE.cumsum(), (0.4, 0.2, 0.9)
    level, trend = values[0], 0.0
    for value in values[1:]:
        error = value - level - phi * trend
        level, trend = level + phi * trend + alpha * error, phi * trend + alpha * beta * error
    expected = level + trend * np.cumsum(phi ** np.arange(1, 6))
    np.testing.assert_allclose(forecast(Smoothing(alpha, trend_rate=beta, damping=phi), values, 5), expected, rtol=1e-8)


def test_theta_adds_its_drift_each_step():
    np.testing.assert_allclose(np.diff(forecast(Smoothing(0.3, drifts=(0.25,)), NOISE, 4)), 0.25)


@pytest.mark.parametrize("seasons", [(7,), (12, 4), (5, 7)])
def test_a_repeating_series_is_continued_from_its_first_cycles(seasons):
    values = 100 + np.resize(NOISE[: seasons[0]], 200)
    rows = sum(seasons) + 2
    predicted = forecast(Smoothing(0.1, seasons, (0.1,) * len(seasons)), values[:rows], 30)
    np.testing.assert_allclose(predicted, values[rows : rows + 30])


def test_on_logarithms_the_season_grows_with_the_level():
    values = np.resize([1.0, 2, 4, 2], 120) * np.repeat([10, 50], [40, 80])
    predicted = forecast(Smoothing(0.5, (4,), (0.2,)), values, 4, "log")
    np.testing.assert_allclose(predicted, [50, 100, 200, 100], rtol=0.02)


def smoothed_network():
    smoothing = Smoothing(0.2, (7,), (0.1,), scales=(1.0,))
    layout = Layout(1, 1, (Tap(1, 0),), (1, 7), smoothing=smoothing, relative=(1,), reads="components")
    network = FAMILIES["narx"].build(layout)
    return network.with_weights(0.1 * NOISE[: len(network.trained)])


def test_a_smoothed_network_moves_with_the_level_of_its_target_and_ignores_that_of_its_input():
    member, origins = Member(smoothed_network(), (Transform(),)), Origins(*np.array([[0], [300], [320]]))
    inputs, values = NOISE[None, ::-1], NOISE[None]
    moved = member.predict(inputs + 30, values + 1000, origins)
    np.testing.assert_allclose(moved, member.predict(inputs, values, origins) + 1000, atol=1e-6)
    assert smoothed_network().size == len(smoothed_network().trained) + 2 and len(smoothed_network().hidden) == 2


def test_a_window_from_the_filters_past_predicts_as_a_run_from_the_first_row():
    network, inputs, values = smoothed_network(), NOISE[None, ::-1].copy(), NOISE[None]
    engine = KernelEngine(network, with_filters(network, Signals.of(inputs, values, values), [Span(0, 400)]))
    windowed = engine.record(network.weights, Windows(0, 300, 300, 300, 320), list(network.estimated))
    whole = Member(network, (Transform(),)).predict(inputs, values, Origins(*np.array([[0], [300], [320]])))
    assert network.washout() == 0
    np.testing.assert_allclose(windowed, whole, atol=1e-12)
