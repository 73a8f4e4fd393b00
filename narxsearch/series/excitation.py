"""Whether a plant's inputs can show how it responds: feedback, and inputs that excite too little (Ljung, 1999, 13)."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.signal import periodogram

from narxsearch.reading.panel import counting
from narxsearch.series.recordings import Recordings, Roles, filled_from_past

FEWEST_ROWS, MOST_ROWS, MOST_COLUMNS = 100, 10_000, 16
# A control law reads this many rows of a target, and is fitted to the input's moves over this many.
LAW_ROWS, MOVE_ROWS = 6, 12
# The most that the law may leave of those moves, and that the targets may leave of what is new in each row.
UNEXPLAINED_MOVES, UNEXPLAINED_NEWS = 0.1, 0.5
# An input with a smaller share of news than this is so smooth that any plant seems to follow a law.
SMOOTH = 2e-4
# An input is one sine wave, or another input over again, if that leaves less than this share of its variance.
NEGLIGIBLE = 0.002


def excitation_warnings(roles: Roles, data: Recordings) -> list[str]:
    """Return, for each flaw of the experiment, what the rows cannot show and which experiment would."""
    filled = filled_from_past(data.inputs, data.spans)
    numeric = {column.name: values for column, values in zip(roles.inputs, filled, strict=True) if not column.levels}
    found: list[str] = []
    moving: dict[str, np.ndarray] = {}
    for name, values in numeric.items():
        if flaw := _too_plain(values[np.isfinite(values)]):
            found.append(f"The input {name!r} {flaw}. Record steps of it, up and down, of several sizes and lengths.")
        elif len(moving) < MOST_COLUMNS:
            moving[name] = values
    found += _moving_together(moving)
    targets, age = data.targets[:MOST_COLUMNS, -MOST_ROWS:], counting(data.lengths)[-MOST_ROWS:]
    for name, values in moving.items():
        if (target := _controlled_target(values[-MOST_ROWS:], targets, age)) is not None:
            found.append(
                f"The input {name!r} follows {roles.targets[target]!r} as a controller's output does, and little else "
                "moves it. If that is feedback with a fixed setpoint, the data cannot show how the plant responds: "
                "however well a model fits, it may be the controller's inverse, with the wrong gain. Record "
                f"again while you step the setpoint, add a test signal to {name!r}, or step it with the loop open."
            )
    return found


def _too_plain(values: np.ndarray) -> str:
    changes = np.count_nonzero(np.diff(values))
    if not changes:
        return "never changes, so the data cannot show its effect"
    if changes == 1:
        return "changes only once, so the data cannot tell its effect from a disturbance, or show any other step"
    if len(values) < FEWEST_ROWS:
        return ""
    power = periodogram(values, window="hann")[1]
    peak = int(power.argmax())
    if power[max(peak - 3, 0) : peak + 4].sum() > (1 - NEGLIGIBLE) * power.sum():
        return "is one sine wave or one slow trend, so the data cannot show the response at any other frequency"
    return ""


def _moving_together(inputs: dict[str, np.ndarray]) -> Iterator[str]:
    copies: set[str] = set()
    for (name, values), (other, copy) in combinations(inputs.items(), 2):
        if other not in copies and _unexplained(copy, values[None]) < NEGLIGIBLE:
            copies.add(other)
            yield (
                f"The inputs {name!r} and {other!r} move together, so the data cannot show which of them has the "
                "effect. Record each moving while the other is held, or leave one out."
            )


def _controlled_target(values: np.ndarray, targets: np.ndarray, age: np.ndarray) -> int | None:
    """The target from which a P, PI or PID law computes this input, if any. `age` counts rows within recordings."""
    rows = np.flatnonzero(np.minimum(age, np.arange(len(age))) >= LAW_ROWS + MOVE_ROWS)
    # At a limit, or held by hand, an input follows no law.
    free = (values > np.nanmin(values, initial=np.inf)) & (values < np.nanmax(values, initial=-np.inf))
    rows = rows[free[rows - np.arange(MOVE_ROWS + 1)[:, None]].all(axis=0)]
    if len(rows) < FEWEST_ROWS or np.mean(values[rows] == values[rows - 1]) > 0.8:
        return None
    past, moves = values[rows - np.arange(1, MOVE_ROWS + 1)[:, None]], values[rows] - values[rows - MOVE_ROWS]
    news = _unexplained(values[rows], past)
    for index, target in enumerate(targets):
        recent = target[rows - np.arange(LAW_ROWS + MOVE_ROWS)[:, None]]
        changes, summed = recent[:LAW_ROWS] - recent[MOVE_ROWS:], recent[:MOVE_ROWS].sum(axis=0)
        left = _unexplained(moves, np.vstack([changes, summed]))
        if left > UNEXPLAINED_MOVES:
            continue
        now, later = (_unexplained(values[rows], np.vstack([past, recent[lag:MOVE_ROWS]])) for lag in (0, 1))
        # A plant that responds within the row has an inverse too. But that inverse needs the target's present value,
        # does not integrate, and is more than a gain.
        reacts, integrates = later < UNEXPLAINED_NEWS * news, left < 0.75 * _unexplained(moves, changes)
        proportional = left > 0.8 * _unexplained(moves, changes[:1]) - 1e-9
        if news > SMOOTH and now < UNEXPLAINED_NEWS * news and (reacts or integrates or proportional):
            return index
    return None


def _unexplained(wanted: np.ndarray, terms: np.ndarray) -> float:
    """The share of the variance that a regression on the rows of `terms` leaves; 1 if there is too little to tell."""
    both = np.vstack([wanted, terms])
    both = both[:, np.isfinite(both).all(axis=0)][:, -MOST_ROWS:]
    if both.shape[1] < max(3 * len(both), FEWEST_ROWS // 5) or not np.ptp(both[0]):
        return 1.0
    both = both - both.mean(axis=1, keepdims=True)
    both /= np.maximum(np.abs(both).max(axis=1, keepdims=True), 1e-300)
    weights = np.linalg.lstsq(both[1:] @ both[1:].T, both[1:] @ both[0])[0]
    return float(np.var(both[0] - weights @ both[1:]) / np.var(both[0]))
