"""Trends, seasons and lags of a series."""

import numpy as np

# Correlations are settled long before this many rows.
MOST_ROWS = 100_000


def autocorrelation(values: np.ndarray, longest: int) -> np.ndarray:
    """At lags 0 to `longest`. Gaps count as the mean."""
    values = values[-MOST_ROWS:]
    measured = ~np.isnan(values)
    centred = np.where(measured, values - values[measured].mean(), 0.0) if measured.any() else np.zeros(1)
    size = 1 << (len(centred) + longest).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(centred / (np.abs(centred).max() or 1.0), size)) ** 2)[: longest + 1]
    return products / (products[0] or 1.0)


def partial_autocorrelation_lags(values: np.ndarray, longest: int) -> list[int]:
    """The lags whose partial autocorrelation stands out from chance, the strongest first (Durbin-Levinson)."""
    longest = min(longest, len(values) // 2)
    correlation = autocorrelation(values, longest)
    coefficients, variance, strength = np.empty(0), 1.0, {}
    for lag in range(1, longest + 1):
        if variance < 1e-12:
            break
        partial = (correlation[lag] - coefficients @ correlation[lag - 1 : 0 : -1]) / variance
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
        variance *= 1 - partial**2
        strength[lag] = abs(partial)
    chance = np.sqrt(2 * np.log(2 * longest + 2) / min(max(len(values), 1), MOST_ROWS))
    return sorted((lag for lag in strength if strength[lag] > chance), key=lambda lag: -strength[lag])


def has_trend(values: np.ndarray, season: int) -> bool:
    """Whether a straight line explains most of what is left once each season is averaged."""
    period = max(season, 1)
    cycles = values[len(values) % period :].reshape(-1, period)
    counts = (~np.isnan(cycles)).sum(axis=1)
    place = np.flatnonzero(counts)
    levels = np.nansum(cycles, axis=1)[place] / counts[place]
    if len(levels) < 3 or not np.ptp(levels):
        return False
    explained = np.corrcoef(place, levels)[0, 1] ** 2 * levels.var()
    return bool(explained > 0.6 * levels.var() and explained > 0.25 * np.nanvar(values))


def seasonal_periods(values: np.ndarray, natural: tuple[int, ...], longest: int) -> list[int]:
    """The clock's `natural` periods at which the series repeats; failing those, its own shortest strong cycle."""
    longest = min(longest, len(values) // 2)
    if longest < 3:
        return []
    # A trend or a random walk hides a season in the levels, and noise hides one in the changes.
    views = [autocorrelation(view, longest + 1) for view in (values, np.diff(values))]
    chance = 2 / np.sqrt(min(len(values), MOST_ROWS))

    def peaks(correlation: np.ndarray, period: int) -> bool:
        near = correlation[period - 1 : period + 2]
        dip = correlation[period // 2 : period].min()
        return bool(near[1] >= near.max() - 0.01 and near[1] > max(chance, 0.1) and near[1] - dip > chance)

    periods = [period for period in natural if 2 <= period <= longest and any(peaks(view, period) for view in views)]
    for view in views:
        if periods:
            break
        tops = [lag for lag in range(3, longest + 1) if view[lag - 1] < view[lag] >= view[lag + 1] and peaks(view, lag)]
        tops = [lag for lag in tops if view[lag] > max(0.25, 2 * chance)]
        periods = [lag for lag in tops if view[lag] >= 0.75 * view[tops].max()][:1]
        if periods:
            # A week among days: a multiple that stands above the multiples on both sides of it.
            multiples = view[: min(longest, len(values) // 8) + 1 : periods[0]][:14]
            lift = multiples[2:-1] - np.maximum(multiples[1:-2], multiples[3:])
            periods += [periods[0] * (2 + int(k)) for k in np.flatnonzero(lift > max(0.05, chance))[:1]]
    return periods
