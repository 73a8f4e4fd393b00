"""Refusals and notes about the rows that a model is given."""

import logging

import numpy as np

from narxsearch.errors import InputError
from narxsearch.limits import MAX_HORIZON
from narxsearch.models.intervals import LEVELS
from narxsearch.models.model import FittedModel
from narxsearch.physics.description import KNOWN
from narxsearch.prediction.reading_rows import Rows
from narxsearch.series.columns import some_series
from narxsearch.text import counted

log = logging.getLogger("narxsearch")
# A warning comes for an input that leaves its training range by more than this share of that range.
RANGE_TOLERANCE = 0.1
MOST_NAMED_OUTLIERS = 5


def check_inputs_ahead(model: FittedModel, rows: Rows, origin: np.ndarray, steps: int) -> None:
    """Refuse if every series lacks a known input in the rows ahead. Where only some do, it keeps its last value."""
    ahead, table = (rows.data.offsets[:-1] + origin)[:, None] + np.arange(steps), rows.panel.table
    static, read = {feature.column for feature in model.features if feature.static}, model.columns_read
    for index, (name, past, _) in enumerate(model.roles.inputs):
        if past or name not in read or index in static:
            continue
        absent = np.isnan(rows.data.inputs[index, ahead])
        if absent.any(axis=1).all():
            raise InputError(
                f"The forecast needs {name!r} for the {counted(steps, 'row')} after the last target, and "
                f"{table.name} lacks it in {absent[0].sum()} of them, first at {table.labels(ahead[absent][:1])[0]}. "
                "Add those rows with the target left empty, or shorten --horizon."
            )
        if absent.any():
            some = some_series(rows.panel.ids, np.flatnonzero(absent.any(axis=1)))
            log.warning(f"{name!r} is missing in the rows ahead of {some}. There it keeps its last value.")


def warn_of_padding(model: FittedModel, history: np.ndarray) -> None:
    # A model without a warm-up has learnt to start from rest.
    if history.max() < model.ensemble.depth and model.warmup:
        depth = counted(model.ensemble.depth, "row")
        log.warning(f"The model looks {depth} back and has {history.max()}: the history is padded.")


def warn_of_outliers(model: FittedModel, rows: Rows, found: np.ndarray) -> None:
    targets, at = np.nonzero(found)
    if len(at):
        last, ids = slice(-MOST_NAMED_OUTLIERS, None), rows.panel.ids
        owners = ids.to_numpy()[np.searchsorted(rows.data.offsets, at[last], side="right") - 1]
        named = ", ".join(
            f"{model.roles.targets[target]!r} is {rows.data.targets[target, row]:.6g} at {label}"
            + f" in {','.join(map(str, owner))}" * bool(len(owner))
            for target, row, label, owner in zip(
                targets[last], at[last], rows.panel.table.labels(at[last]), owners, strict=True
            )
        )
        log.warning(f"Read as gaps {counted(len(at), 'value')} far outside the training range: {named}.")


def warn_of_extrapolation(model: FittedModel, inputs: np.ndarray) -> None:
    read = model.columns_read
    for column, values, (low, high) in zip(model.roles.inputs, inputs, model.input_ranges, strict=False):
        if not column.levels and column.name in read and not np.isnan(values).all():
            least, most = np.nanmin(values), np.nanmax(values)
            if max(low - least, most - high) > RANGE_TOLERANCE * (high - low):
                log.warning(
                    f"The input {column.name!r} runs from {least:.4g} to {most:.4g}, and the model was trained on "
                    f"{low:.4g} to {high:.4g}: outside that range its predictions are extrapolated."
                )


def checked_steps(model: FittedModel, horizon: int | None, free_run: int) -> int:
    """Return the rows to predict: `horizon`, else the model's own, else `free_run`."""
    if horizon is not None and not 1 <= horizon <= MAX_HORIZON:
        raise InputError(f"--horizon must be from 1 to {MAX_HORIZON:,}, not {horizon}.")
    steps = horizon or model.horizon or free_run
    # A past input that drops to its mean at the origin sets no limit. Older models hold its last value instead.
    dropping = {channel for member in model.ensemble.members for channel in member.network.past}
    unlimited = {f.column for channel, f in enumerate(model.features, 1) if f.kind == "past" or channel in dropping}
    for index, column in enumerate(model.roles.inputs):
        known_for = int(model.lags.get(column.name, [steps])[0])
        if column.past and index not in unlimited and known_for < steps:
            raise InputError(
                f"This model reads the past input {column.name!r} {counted(known_for, 'row')} back, so it forecasts "
                f"at most {counted(known_for, 'row')} ahead, not {steps}. Shorten --horizon."
            )
    return steps


def distinct_levels(level: object, flag: str = "--level") -> list[float]:
    """Return the levels of intervals, or the shares of quantiles, as a list without repeats."""
    try:
        return list(dict.fromkeys(np.asarray(level, dtype=float).ravel().tolist()))
    except (TypeError, ValueError):
        raise InputError(f"{flag} takes a number or a list of numbers, not {level!r}.") from None


def checked_levels(level: object) -> list[float]:
    """Return the levels of the intervals, if a model keeps errors for them."""
    levels = distinct_levels(level)
    if not all(1 <= percent <= LEVELS[-1] for percent in levels):
        raise InputError(f"--level takes per cents from 1 to {LEVELS[-1]}, such as 80,95.")
    return levels


def checked_quantiles(quantiles: object) -> list[float]:
    """Return the shares of the quantiles, if they lie within the widest interval."""
    shares, least = distinct_levels(quantiles, "--quantiles"), round((100 - LEVELS[-1]) / 200, 10)
    if not all(least <= share <= 1 - least for share in shares):
        raise InputError(f"--quantiles takes shares from {least:g} to {1 - least:g}, such as 0.1,0.9.")
    return shares


def check_errors(model: FittedModel, steps: int) -> None:
    """Refuse a model without a distribution of errors, and warn if that was not measured so many steps ahead."""
    if model.errors is None:
        raise InputError("This model holds no validation errors to make intervals from.")
    if model.horizon and steps > model.horizon:
        log.warning(
            f"Errors were measured up to {counted(model.horizon, 'row')} ahead: later intervals may be too narrow."
        )


def refuse_known_equations(model: FittedModel) -> None:
    """Raise InputError for a model that reports physical parameters, which `update` would leave stale."""
    if KNOWN in model.about:
        raise InputError("A model with known equations cannot be updated, as its parameters would be stale. Refit it.")
