"""Tong and Lim's threshold autoregression: two linear models, and a past value that switches between them."""

import numpy as np


def lagged(values: np.ndarray, rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return values[rows[:, None] - lags]


def tar_estimates(values: np.ndarray, training: int, orders: tuple[int, int], delay: int) -> np.ndarray:
    """One-step estimates of the rows from `training` on. The threshold is that of least error on the rows before."""
    rows = np.arange(max(*orders, delay), len(values))
    known, switch = rows < training, values[rows - delay]
    designs = [np.c_[np.ones(len(rows)), lagged(values, rows, np.arange(1, order + 1))] for order in orders]

    def estimates(threshold: float) -> np.ndarray:
        found = np.empty(len(rows))
        for design, regime in zip(designs, (switch <= threshold, switch > threshold), strict=True):
            found[regime] = design[regime] @ np.linalg.lstsq(design[regime & known], values[rows][regime & known])[0]
        return found

    fits = map(estimates, np.quantile(switch[known], np.linspace(0.15, 0.85, 71)))
    return min(fits, key=lambda found: np.square(found - values[rows])[known].sum())[~known]
