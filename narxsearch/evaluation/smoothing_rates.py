"""Choosing the rates of exponential smoothing by its errors over the user's horizon."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from narxsearch.evaluation.problem import Problem
from narxsearch.models.ensemble import Member, Origins
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import smoothing_alone
from narxsearch.models.smoothing import DAMPING, TREND_RATE, Smoothing, smoothing_order
from narxsearch.series.transforms import Transform

TRENDS = ("level", "damped", "drift")
# Each name's rate for the level, and for the seasons.
RATES = {"slow": (0.02, 0.1), "steady": (0.1, 0.1), "medium": (0.3, 0.2), "fast": (0.7, 0.2)}
# Fitted rates have a Gaussian prior around the medium ones, of this deviation on the logit scale.
PRIOR_DEVIATION = 1.5
MOST_ROWS, MOST_PREDICTIONS, EVALUATIONS_A_RATE = 4000, 6000, 12


def smoothing_for(problem: Problem, transform: str, trend: str, seasons: tuple[int, ...], rates: str) -> Smoothing:
    """Return the smoothing with the named `rates`, or with "fitted" ones. The holdout is not read."""
    seasons = smoothing_order(seasons)
    start, stop = max(problem.steering_spans, key=lambda span: span.rows)
    values = problem.signals(transform).actual[:, max(start, stop - max(MOST_ROWS, 8 * sum(seasons))) : stop]
    rows, horizon = values.shape[1], problem.horizon or 1
    first = min(max(rows // 5, sum(seasons) * 3 // 2 + 2), rows - 2)
    origin = np.unique(np.linspace(first, rows - 1, max(16, MOST_PREDICTIONS // horizon)).astype(int))
    origins = Origins(np.zeros_like(origin), origin, np.minimum(origin + horizon, rows))
    at, reached = origins.rows()
    actual = np.where(reached, values[:, at], np.nan)
    counts = np.maximum((~np.isnan(actual)).sum(axis=1), 1)
    drifts = tuple(_slope(row) / 2 for row in values) if trend == "drift" else ()

    def smoothing(point: np.ndarray) -> Smoothing:
        level, *others = (0.005 + 0.99 * expit(point)).tolist()
        trend_rate, damping = (others[-2], 0.8 + 0.19 * others[-1]) if trend == "damped" else (0.0, 0.0)
        return Smoothing(level, seasons, tuple(others[: len(seasons)]), trend_rate, damping, drifts)

    def mean_squares(point: np.ndarray) -> np.ndarray:
        network = smoothing_alone(Layout(0, len(values), smoothing=smoothing(point)))
        predicted = Member(network, (Transform(),) * len(values)).predict(values[:0], values, origins)
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.nansum((predicted - actual) ** 2, axis=1) / counts, posinf=1e6)

    level, season = RATES.get(rates, RATES["medium"])
    usual = logit([level, *[season] * len(seasons), *[TREND_RATE, (DAMPING - 0.8) / 0.19] * (trend == "damped")])
    point = usual
    if rates == "fitted":
        independent = (rows - first) / horizon**0.5

        def cost(point: np.ndarray) -> float:
            prior = np.square((point - usual) / PRIOR_DEVIATION).sum() / independent
            return float(np.log(mean_squares(point) + 1e-12).mean() + prior)

        simplex = np.vstack([usual, usual - 1.5 * np.eye(len(usual))])
        options = {"initial_simplex": simplex, "maxfev": EVALUATIONS_A_RATE * len(usual), "xatol": 0.2, "fatol": 1e-3}
        point = minimize(cost, usual, method="Nelder-Mead", options=options).x
    scales = np.sqrt(mean_squares(point)[:, 0])
    return smoothing(point)._replace(scales=tuple(np.maximum(scales, 1e-3).tolist()))


def _slope(values: np.ndarray) -> float:
    rows = np.flatnonzero(~np.isnan(values))
    return float(np.polyfit(rows, values[rows], 1)[0]) if len(rows) > 1 else 0.0
