"""Errors in the user's units."""

import numpy as np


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


def describe_errors(predicted: np.ndarray, actual: np.ndarray) -> str:
    """Return one target's errors as a line of text."""
    metrics = error_metrics(predicted, actual)
    if not metrics:
        return "no measured value to compare with"
    mape = f", MAPE {metrics['mape']:.3g} %" if "mape" in metrics else ""
    under = f"{metrics['under']} of {metrics['steps']} steps under-forecast"
    return f"RMSE {metrics['rmse']:.4g}, MAE {metrics['mae']:.4g}{mape}, {under}"
