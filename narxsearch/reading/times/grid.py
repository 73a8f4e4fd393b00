"""Finds the step that a set of times keeps, and each time's row on the regular grid."""

import math
from dataclasses import dataclass, replace

import numpy as np

from narxsearch.errors import InputError
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.times.calendar_fitting import fit_calendar
from narxsearch.reading.times.calendars import OpeningHours
from narxsearch.reading.times.clock import DAY, HOUR, MINUTE, MONTH_END, WEEK, Clock

_TOLERANCE = 0.35  # of a step: how far a time may lie from its place
_AGREEING = 0.9  # the share of times that must lie that near


class UnevenTimes(InputError):
    """The times keep no step."""


@dataclass(frozen=True, eq=False)
class Grid:
    clock: Clock
    rows: np.ndarray  # of each distinct time
    start: np.datetime64 | float | None = None  # where jitter is removed; None keeps the times as they are


def calendar_clock(wall: np.ndarray, known: Clock | None, options: ReadOptions) -> Clock | None:
    """The clock of these distinct, sorted wall-clock times, if it is a calendar's."""
    if options.legacy or wall.dtype.kind != "M" or (known is not None and known.calendar is None):
        return None
    if known is None:
        calendar = fit_calendar(wall)
        held = options.absent == "hold" and isinstance(calendar, OpeningHours) and calendar.step < DAY
        return Clock("calendar", 1, calendar=calendar) if calendar and not held else None
    inside = known.holds(wall)
    moves = np.diff(known.steps(wall[0], wall[inside])) if inside.any() else np.zeros(1)
    sparse = len(moves) > 3 and moves.min() > 1 and not options.fills_absent
    if inside.mean() < 0.8 or (moves == 0).sum() > 0.2 * len(moves) or sparse:
        raise _other_step(wall, known)
    return known


def calendar_grid(times: np.ndarray, clock: Clock) -> Grid:
    start = clock.advance(times[0], np.arange(1))[0] if isinstance(clock.calendar, OpeningHours) else None
    return Grid(clock, clock.steps(times[0], times), start)


def fit_grid(times: np.ndarray, known: Clock | None, sparse: bool = False) -> Grid:
    """`times` are distinct and sorted; there are at least two unless the clock is known.

    Where they are `sparse`, most steps may lack a row.
    """
    dated = times.dtype.kind == "M"
    if known is None:
        return (_sparse_grid(times) if sparse and dated else None) or _own_grid(times)
    grid = _known_grid(times, known, sparse) if dated == (known.unit != "number") else None
    if grid is None:
        raise _other_step(times, known)
    return grid


def _other_step(times: np.ndarray, known: Clock) -> InputError:
    dated = times.dtype.kind == "M"
    try:
        own = _own_grid(times).clock.describe() if len(times) > 1 else "at one time"
    except UnevenTimes:
        own = "at uneven times"
    if dated != (known.unit != "number"):
        own += " by dates" if dated else " by plain numbers"
    return InputError(f"its rows come {own}, but the model's come {known.describe()}; resample it to that step")


def _sparse_grid(times: np.ndarray) -> Grid | None:
    """The longest step on which every time lies, if that is of whole minutes."""
    elapsed = _elapsed(times)
    if np.diff(elapsed).min() >= 27 * DAY and (elapsed % WEEK).any() and (monthly := _monthly(times, None)):
        return monthly
    if (elapsed % MINUTE).any():
        return None
    step = int(np.gcd.reduce(elapsed.astype(np.int64)))
    grid = Grid(_clock(times, float(step)), elapsed // step)
    plentiful = step == DAY and len(times) >= 40  # or a weekday might lack rows by chance
    return (_working_days(times, grid, _weekmask(times, grid)) if plentiful else None) or grid


def _elapsed(times: np.ndarray) -> np.ndarray:
    return (times - times[0]) / np.timedelta64(1, "s") if times.dtype.kind == "M" else times - times[0]


def _own_grid(times: np.ndarray) -> Grid:
    elapsed, dated = _elapsed(times), times.dtype.kind == "M"
    gaps = np.diff(elapsed)
    if dated and np.median(gaps) >= 27 * DAY:
        grid = _monthly(times, None)
        # Every four weeks, or every 30 days, falls in a new month for a while too.
        if grid and (np.ptp(gaps) > 0 or np.ptp(_days_of_month(times)) == 0 or grid.clock.day == MONTH_END):
            return grid
    step = _typical(gaps)
    grid = _snapped(times, elapsed, _candidate_steps(elapsed, step, dated)) or _counted(times, elapsed, step)
    if grid is None:
        low, high = (f"{gap:.6g}{' s' * dated}" for gap in np.quantile(gaps, [0.1, 0.9], method="nearest"))
        sparse = "; if the days without a row had none to count, give --absent zero" * (
            dated and not (gaps % DAY).any()
        )
        raise UnevenTimes(
            f"its times keep no regular step (from row to row they move by {low} to {high}); "
            f"resample it, or give --time none to take each row as one step, "
            f"or --absent hold if a row is written when a value changes{sparse}"
        )
    if dated and grid.clock.step > DAY and grid.clock.step % DAY:
        return replace(grid, start=None)  # every few days, say: the user's dates mean more than even ones
    if dated and grid.clock.step == DAY:
        return _working_days(times, grid, _weekmask(times, grid)) or grid
    return grid


def _known_grid(times: np.ndarray, known: Clock, sparse: bool) -> Grid | None:
    elapsed = _elapsed(times)
    step = known.step_seconds or known.step
    ratios = np.diff(elapsed) / step
    # Two or three rows may have lost one between them, or a weekend. More must show the step itself.
    longest = np.inf if sparse else 4.2 if len(ratios) < 3 else 1.4
    if len(ratios) and (np.median(ratios) < 0.6 or np.quantile(ratios, 0.1) > longest):
        return None
    if known.unit == "month":
        return _monthly(times, known)
    single = ratios[np.abs(ratios - 1) < 0.5]
    if len(single) >= 8 and abs(single.mean() - 1) > 0.02 + 2 * single.std() / math.sqrt(len(single)):
        return None
    grid = _snapped(times, elapsed, [step]) or _counted(times, elapsed, step)
    if grid is None or (len(ratios) and np.abs(ratios - np.rint(ratios)).min() > 0.25):
        return None
    if known.unit == "workday":
        grid = _working_days(times, grid, known.weekmask)
    return grid and replace(grid, clock=known)


def _typical(gaps: np.ndarray) -> float:
    """The usual gap; or a smaller one that is common and divides the others, where many rows are absent."""
    usual, small = np.quantile(gaps, [0.5, 0.1], method="lower")
    if np.abs(gaps / small - np.rint(gaps / small)).max() < 1e-3 or usual > 1.9 * small > 0:
        multiples = gaps / small
        if (np.abs(multiples - np.rint(multiples)) < 0.1).mean() > _AGREEING:
            usual = small
    return float(gaps[np.abs(gaps / usual - 1) < 0.5].mean())


def _candidate_steps(elapsed: np.ndarray, step: float, dated: bool) -> list[float]:
    """Round numbers near the step, the roundest first, and then the step that fits best."""
    gaps = np.diff(elapsed)
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    if dated and usual % MINUTE == 0 and abs(usual / step - 1) < 0.1 and (gaps == usual).mean() > 0.8:
        return [usual]  # a stray row or a clock change must not bend it
    rows = np.concatenate([[0], np.cumsum(np.rint(gaps / step))])
    centred = rows - rows.mean()
    fitted = float(centred @ elapsed / (centred @ centred))
    steps = [float(round(step / unit) * unit) for unit in (DAY, HOUR, MINUTE) if dated]
    steps += [float(f"{value:.{digits}g}") for value, digits in ((step, 1), (step, 2), (step, 3))]
    steps += [1 / max(1.0, float(np.rint(1 / fitted))), float(f"{fitted:.12g}")]  # 30 Hz, or twelfths of a year
    return [candidate for candidate in dict.fromkeys(steps) if abs(candidate / step - 1) < 0.1]


def _clock(times: np.ndarray, step: float) -> Clock:
    try:
        return Clock("second" if times.dtype.kind == "M" else "number", step)
    except ValueError:
        raise UnevenTimes("its times are too far apart to be a clock; give --time none") from None


def _snapped(times: np.ndarray, elapsed: np.ndarray, steps: list[float]) -> Grid | None:
    """For times that scatter about a fixed grid."""
    fits = []
    for step in steps:
        turns = elapsed / step
        errors = turns - np.rint(turns)
        if np.abs(errors).max() < 1e-4 and np.diff(turns).min(initial=1) > 0.5:
            return Grid(_clock(times, step), np.rint(turns))
        phase = np.angle(np.exp(2j * np.pi * errors[:: 1 + len(errors) // 50_000]).mean()) / (2 * np.pi)
        phase += np.median((errors - phase + 0.5) % 1 - 0.5)
        rows = np.rint(turns - phase)
        errors, counts = np.abs(turns - phase - rows), np.rint(np.diff(turns))
        if np.abs(np.diff(turns) - counts).max() < 0.25 and (np.diff(rows) != counts).any():
            continue  # every gap is plain on its own, so the clock has drifted off this grid
        if min((errors < _TOLERANCE).mean(), (np.diff(rows) > 0).mean()) >= _AGREEING and errors.mean() < 0.18:
            fits.append((errors.mean(), step, rows - rows[0], (phase + rows[0]) * step, np.median(errors) * step))
    if not fits:
        return None
    least = min(fit[0] for fit in fits)
    _, step, rows, shift, scatter = next(fit for fit in fits if fit[0] <= 1.5 * least + 1e-9)
    dated = times.dtype.kind == "M"
    start = (times[0].astype(np.int64) / 1e6 if dated else times[0]) + shift
    # The roundest start that the scatter allows: 12:00:00, not 12:00:01.4.
    units = [step, *((HOUR, MINUTE) if dated else ()), *(10.0 ** (math.floor(math.log10(step)) - k) for k in range(7))]
    near = (round(start / unit) * unit for unit in units if unit <= step)
    start = next((value for value in near if abs(value - start) <= min(4 * scatter, 0.3 * step)), start)
    return Grid(_clock(times, step), rows, np.datetime64(round(start * 1e6), "us") if dated else start)


def _counted(times: np.ndarray, elapsed: np.ndarray, step: float) -> Grid | None:
    """For a clock that drifts or was restarted: each gap on its own is a whole number of steps."""
    gaps = np.diff(elapsed) / step
    counts = np.rint(gaps)
    errors = np.abs(gaps - counts)
    if not len(gaps) or ((errors < _TOLERANCE) & (counts > 0)).mean() < _AGREEING or errors.mean() > 0.16:
        return None
    step = float(f"{np.mean(gaps[counts == 1]) * step:.4g}") if (counts == 1).any() else step
    return Grid(_clock(times, step), np.concatenate([[0], np.cumsum(counts)]))


def _days_of_month(times: np.ndarray) -> np.ndarray:
    return (times.astype("datetime64[D]") - times.astype("datetime64[M]")).astype(int) + 1


def _monthly(times: np.ndarray, known: Clock | None) -> Grid | None:
    months = times.astype("datetime64[M]")
    counts = (months - months[0]).astype(int)
    step = int(known.step if known else np.gcd.reduce(counts))
    if not 0 < step <= 12_000 or (np.diff(counts) == 0).any() or (counts % step).any():
        return None
    days = _days_of_month(times)
    to_end = ((months + 1).astype("datetime64[D]") - times.astype("datetime64[D]")).astype(int) - 1
    if known and (days == np.minimum(known.day, days + to_end)).all():
        day = known.day
    elif not to_end.any() or (to_end.max() <= 3 and np.ptp(days[to_end > 0]) + (days.max() > days[to_end > 0].max())):
        day = MONTH_END  # or the last working day
    else:
        day = int(np.bincount(days).argmax())
    return Grid(Clock("month", step, day), counts // step)


def _grid_days(times: np.ndarray, grid: Grid) -> np.ndarray:
    return np.asarray(times[0] if grid.start is None else grid.start).astype("datetime64[D]") + grid.rows.astype(int)


def _weekmask(times: np.ndarray, grid: Grid) -> str:
    """The days of the week that have rows, if the others are absent too often for chance."""
    days = _grid_days(times, grid)
    present = np.bincount((days.astype(np.int64) + 3) % 7, minlength=7) > 0
    weekmask = "".join("01"[flag] for flag in present.tolist())
    weekend_passed = not present[5:].any() and np.busday_count(days[0], days[-1], weekmask="0000011") >= 2
    if weekend_passed and (present.sum() >= 4 or len(days) < 8):
        return "1111100"
    return weekmask if len(days) >= 3 * present.sum() else "1111111"


def _working_days(times: np.ndarray, grid: Grid, weekmask: str) -> Grid | None:
    days = _grid_days(times, grid)
    if "0" not in weekmask or not np.is_busday(days, weekmask=weekmask).all():
        return None
    return Grid(Clock("workday", 1, weekmask=weekmask), np.busday_count(days[0], days, weekmask=weekmask), grid.start)
