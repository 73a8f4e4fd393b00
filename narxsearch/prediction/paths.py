"""Possible futures: the model's quantiles, joined by a Gaussian copula of its errors on the history."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from narxsearch.errors import InputError
from narxsearch.models.ensemble import Origins
from narxsearch.models.error_scale import Novelty
from narxsearch.models.model import FittedModel
from narxsearch.prediction.input_checks import check_errors
from narxsearch.prediction.tables import Predictions, check_size, frame_of, predictions_ahead
from narxsearch.series.series_table import Scaling

# The correlations come from at most so many past origins in each series, and so many predictions in all.
MOST_ORIGINS, MOST_PREDICTIONS = 200, 5_000_000
ORIGINS_A_HORIZON = 8
# An error counts as at most this many times its root mean square, so that one shock does not set the correlations.
LARGEST_ERROR = 3.0


def sample(model: FittedModel, data: Any, paths: int, seed: int = 0, horizon: int | None = None) -> pd.DataFrame:
    """Return the forecast's table once for each path, with drawn values for the predictions."""
    for flag, value, least in (("--paths", paths, 1), ("--seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{flag} takes a whole number from {least} on, not {value!r}.")
    found = predictions_ahead(model, data, horizon)
    check_errors(model, found.origins.steps)
    check_size(int(paths) * found.shown.size, "Lower --paths, or shorten --horizon.")
    every, shown = Origins(*(np.tile(part, paths) for part in found.origins)), found.shown
    drawn = np.hstack(list(drawn_paths(model, found, paths, seed)))
    series, listed = np.tile(found.series, paths), np.tile(shown, (paths, 1))
    frame = frame_of(model, found._replace(origins=every, series=series, predicted=drawn, shown=listed))
    name = "path"
    while name in frame:
        name += "_"
    frame[name] = np.repeat(np.arange(1, paths + 1), len(frame) // paths)
    return frame


def drawn_paths(model: FittedModel, found: Predictions, paths: int, seed: int = 0) -> np.ndarray:
    """Return possible values [path, target, origin, step] of the predictions."""
    from scipy.signal import lfilter  # It takes a second to import, which every forecast would pay.

    assert model.errors is not None
    rows, table, origins, _, predicted, _ = found
    rng, past = np.random.default_rng(seed), _past_errors(model, found)
    # A sum of the past errors with normal weights has their correlations, and needs no matrix of them. One more term,
    # a random walk or in a free run an autoregression, serves where the history is too short to show any.
    memory = model.errors.scale.correlation if isinstance(model.errors.scale, Novelty) else 1.0
    walks = lfilter([1.0], [1.0, -memory], rng.normal(size=(paths, *predicted.shape)))
    walks /= np.sqrt(np.cumsum(memory ** (2 * np.arange(origins.steps))))
    scores = np.tensordot(rng.normal(size=(paths, len(past))), past, 1) + walks
    shares = ndtr(scores / np.sqrt(np.square(past).sum(axis=0) + 1))

    every = Origins(*(np.tile(part, paths) for part in origins))
    factors = np.broadcast_to(model.error_factors(rows.data, origins, table), predicted.shape)
    centres, factors = (np.tile(part, (1, paths, 1)) for part in (predicted, factors))
    drawn = model.errors.drawn(centres, every, shares.swapaxes(0, 1).reshape(centres.shape), table, factors)
    return np.stack(np.split(model.bounded(drawn, every, table), paths, axis=1))


def _past_errors(model: FittedModel, found: Predictions) -> np.ndarray:
    """Return standardised errors [past origin, target, series, step], and 0 where there is none.

    Past origins are counted back from each series' own, so series that end together are compared at the same times.
    """
    assert model.errors is not None
    (first, origin, _), steps, data = found.origins, found.origins.steps, found.rows.data
    count = int(np.clip(MOST_PREDICTIONS // found.predicted.size, 1, MOST_ORIGINS))
    starts = origin[:, None] - steps - max(1, steps // ORIGINS_A_HORIZON) * np.arange(count)[::-1]
    which, place = np.nonzero(starts >= first[:, None] + max(model.warmup, model.ensemble.depth, 1))
    errors = np.zeros((count, *found.predicted.shape))
    if not len(which):
        return errors
    past = Origins(first[which], starts[which, place], starts[which, place] + steps)
    scaling, series = Scaling(model.errors.transforms, found.table), found.table.series_of(past.first)[:, None]
    with np.errstate(all="ignore"):
        misses = scaling.apply(data.targets[:, past.rows()[0]], series)
        misses = misses - scaling.apply(model.predict(data, past, found.table), series)
        errors[place, :, which] = np.where(np.isfinite(misses), misses, 0.0).swapaxes(0, 1)
        sizes = np.sqrt(np.square(errors).sum(axis=0) / np.count_nonzero(errors, axis=0))
        return np.asarray(np.nan_to_num(errors / sizes).clip(-LARGEST_ERROR, LARGEST_ERROR))
