"""Seasons and lags of a series."""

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


def seasonal_periods(values: np.ndarray, natural: tuple[int, ...], longest: int) -> list[int]:
    """Return the periods at which the series repeats, the shortest first.

    A strong season hides a weak one, so the search is repeated on what the first one's profile leaves.
    """
    values = values[-MOST_ROWS:]
    periods = _periods(values, natural, longest)
    # Noise moves the peak of a long season by a row or two.
    periods = [
        next((known for known in natural if abs(known - period) <= known / 20 and known <= longest), period)
        for period in periods
    ]
    periods = sorted(
        {*periods, *(period for period in natural if period <= longest and _smooth_season(values, period))}
    )
    if len(periods) == 1:
        rest = _periods(_without_profile(values, periods[0]), natural, min(longest, len(values) // 4))
        if periods[0] in natural:
            rest = [period for period in rest if period in natural]
        periods += [period for period in rest if period >= 2 * periods[0] and _stands_out(values, periods[0], period)][
            :1
        ]
    return periods


def _smooth_season(values: np.ndarray, period: int) -> bool:
    """Whether a long season shows in the changes between twelfths of it, where single rows are too noisy."""
    cycles = len(values) // period
    if period < 48 or cycles < 3:
        return False
    recent, part = values[-cycles * period :], np.arange(cycles * period) * 12 // period
    means = np.bincount(part, np.nan_to_num(recent)) / np.maximum(np.bincount(part, ~np.isnan(recent)), 1)
    changes = np.diff(means)
    return bool(autocorrelation(changes, 12)[12] > max(0.25, 2 / np.sqrt(len(changes))))


def _without_profile(values: np.ndarray, period: int) -> np.ndarray:
    phase, measured = np.arange(len(values)) % period, ~np.isnan(values)
    sums, counts = (np.bincount(phase, part) for part in (np.where(measured, values, 0.0), measured))
    return values - (sums / np.maximum(counts, 1))[phase]


def _stands_out(values: np.ndarray, short: int, long: int) -> bool:
    """Whether changes over the short season repeat after the long one. Those of an irregular cycle do not."""
    changes = values[short:] - values[:-short]
    return bool(autocorrelation(changes, long)[long] > max(0.1, 4 / np.sqrt(len(values))))


def _periods(values: np.ndarray, natural: tuple[int, ...], longest: int) -> list[int]:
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
