"""Errors in the user's units, and the quantile loss."""

from collections.abc import Iterable, Sequence

import numpy as np

# The intervals whose ends are the deciles, which the quantile loss scores. The first is the median.
QUANTILE_LEVELS = (0, 20, 40, 60, 80)


def error_metrics(predicted: np.ndarray, actual: np.ndarray) -> dict[str, float]:
    """For one target, over the values that were measured. MAPE is left out where one of them is 0.

    `fit` is the percentage 100 (1 - NRMSE) of Ljung's toolbox.
    """
    measured = ~np.isnan(actual)
    if not measured.any():
        return {}
    with np.errstate(all="ignore"):
        miss, actual = predicted[measured] - actual[measured], actual[measured]
        metrics = {"rmse": np.sqrt(np.mean(miss**2)), "mae": np.mean(np.abs(miss))}
        if np.ptp(actual):
            metrics["fit"] = 100 * (1 - metrics["rmse"] / actual.std())
        if actual.all():
            metrics["mape"] = 100 * np.mean(np.abs(miss / actual))
    return {
        **{name: float(value) for name, value in metrics.items()},
        "under": int((miss < 0).sum()),
        "steps": len(miss),
    }


def quantile_losses(misses: Iterable[Sequence[np.ndarray]]) -> np.ndarray:
    """Return twice the mean pinball loss of the deciles, which for a point is its absolute error.

    `misses` holds the lower and the upper end less the actual value, at each of QUANTILE_LEVELS.
    """
    total = np.zeros(())
    for level, ends in zip(QUANTILE_LEVELS, misses, strict=True):
        for share, miss in zip((0.5 - level / 200, 0.5 + level / 200), ends, strict=True):
            total = total + np.abs(miss * ((miss > 0) - share)) * (2 if level else 1)
    return total / (2 * len(QUANTILE_LEVELS) - 1)


def own_quantile_losses(misses: np.ndarray, steps: np.ndarray, largest: float) -> np.ndarray:
    """Return the quantile losses of predictions with symmetric intervals from their own `misses` [target, prediction].

    The widths grow with the `steps` as the mean miss does. In setting them, a miss counts as at most `largest`.
    """
    widths = np.zeros((len(QUANTILE_LEVELS), *misses.shape))
    for target, sizes in enumerate(np.minimum(np.abs(misses), largest)):
        if (known := ~np.isnan(sizes)).any():
            means = (np.bincount(steps, np.nan_to_num(sizes)) / np.bincount(steps, known).clip(1))[steps] + 1e-300
            shares = np.array(QUANTILE_LEVELS[1:]) / 100
            widths[1:, target] = np.quantile((sizes / means)[known], shares)[:, None] * means
    return quantile_losses((misses - width, misses + width) for width in widths)


def describe_errors(predicted: np.ndarray, actual: np.ndarray) -> str:
    """Return one target's errors as a line of text."""
    metrics = error_metrics(predicted, actual)
    if not metrics:
        return "no measured value to compare with"
    mape = f", MAPE {metrics['mape']:.3g} %" if "mape" in metrics else ""
    under = f"{metrics['under']} of {metrics['steps']} steps under-forecast"
    return f"RMSE {metrics['rmse']:.4g}, MAE {metrics['mae']:.4g}{mape}, {under}"
