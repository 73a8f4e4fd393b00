"""Boné and Cardot's boosting: each network gives more weight to the rows that the one before predicted badly."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import SCORE_FROM, START, STOP
from narxsearch.models.filtering import with_filters
from narxsearch.models.graph import Network
from narxsearch.tasks.windows import OVERLAP
from narxsearch.training.training_set import TrainingSet

Train = Callable[[Network, TrainingSet], Network]
# Each maps a row's error, as a share of the largest, to a loss between 0 and 1.
LOSSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "linear": lambda share: share,
    "quadratic": np.square,
    "exponential": lambda share: -np.expm1(-share),
}
LEAST_WEIGHT = 1e-3


def boost(train: Train, starts: Sequence[Network], training: TrainingSet) -> list[tuple[Network, float]]:
    """Train a network from each start on reweighted rows, and return the networks with their ensemble weights.

    Boosting stops when a network's mean loss reaches ½, or when weights or time run out. A warm start keeps all its
    networks.
    """
    settings, signals = training.settings, training.signals
    rows = np.concatenate([np.arange(*span) for span in training.spans])
    rows = rows[~np.isnan(signals.actual[:, rows]).all(axis=0)]
    attention, room = np.full(len(rows), 1 / max(len(rows), 1)), settings.max_weights
    predictors: list[tuple[Network, float]] = []
    for index, start in enumerate(starts):
        if predictors and not training.warm and (start.size > room or training.out_of_time()):
            break
        scale = signals.scale.copy()
        scale[rows] *= np.sqrt(attention * len(rows))
        # Two networks have no median to speak of, so the first ones leave room for a third.
        allowed = max(start.size, room // max(1, min(3, len(starts)) - index))
        turn = replace(training, signals=signals._replace(scale=scale), settings=replace(settings, max_weights=allowed))
        network = train(start, turn.part(1 / (len(starts) - index)))
        mean_loss, updated = reweighted(
            attention, row_errors(network, training)[rows], settings.boost_loss, settings.boost_k
        )
        if mean_loss >= 0.5 and not training.warm:
            return predictors or [(network, 1.0)]
        predictors.append((network, max(LEAST_WEIGHT, float(np.log((1 - mean_loss) / mean_loss)))))
        attention, room = updated, room - network.size
    return predictors


def reweighted(attention: np.ndarray, errors: np.ndarray, loss: str, k: float) -> tuple[float, np.ndarray]:
    """Return a network's mean loss, and the rows' weights for the next network. At k = 0 they stay equal.

    A row with an error of NaN was not predicted, and counts as an average one.
    """
    seen = ~np.isnan(errors)
    if not seen.any() or np.isinf(errors).any():
        return 0.5, attention
    losses = LOSSES[loss](errors / (errors[seen].max() or 1.0))
    mean_loss = float(np.clip(np.average(losses[seen], weights=attention[seen]), 1e-12, 0.5))
    shares = attention * ((1 - mean_loss) / mean_loss) ** (np.where(seen, losses, mean_loss) - 1)
    return mean_loss, (1 + k * shares / shares.sum()) / (len(errors) + k)


def row_errors(network: Network, training: TrainingSet) -> np.ndarray:
    """Return each row's RMSE over the targets and the windows that predict it, or NaN where none does."""
    windows = training.windows(network, rows=max(training.settings.rows, OVERLAP * training.rows))
    signals = with_filters(network, training.signals, training.spans, training.filtered)
    estimates = KernelEngine(network, signals).record(network.weights, windows, list(network.estimated))
    rows = windows.rows[START, :, None] + np.arange(windows.steps)
    scored = (rows >= windows.rows[SCORE_FROM, :, None]) & (rows < windows.rows[STOP, :, None])
    rows, actual = rows[scored], training.signals.actual
    measured = ~np.isnan(actual[:, rows])
    with np.errstate(all="ignore"):
        squares = np.where(measured, np.nan_to_num(estimates[:, scored] - actual[:, rows], nan=np.inf) ** 2, 0.0)
        sums, counts = (np.bincount(rows, part.sum(axis=0), actual.shape[1]) for part in (squares, measured))
        return np.sqrt(sums / counts)
