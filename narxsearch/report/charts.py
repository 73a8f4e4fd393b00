"""The charts of the report and of the `plot` methods. Importing this module imports matplotlib."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateFormatter, AutoDateLocator

from narxsearch.report.content import Explanation, Prediction, Predictions, Residuals, Spread, Summary, Times, Trials
from narxsearch.report.figures import (
    BLUE,
    GREEN,
    GREY,
    INK,
    OLIVE,
    ORANGE,
    PLAIN,
    PURPLE,
    RED,
    SKY,
    Figure,
    fitted,
    legend,
    log_scale,
    stacked,
    thinned,
    title,
    whole_ticks,
)
from narxsearch.text import counted

HALF_WIDTH, FULL_WIDTH = 5.4, 11.2
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, OLIVE)
METHOD_COLOURS = {"sweep": SKY, "evolve": GREEN, "prune": PURPLE}
BASELINE_STYLES = {
    "naive": (GREY, ":"),
    "seasonal-naive": (OLIVE, "--"),
    "linear": (INK, "--"),
    "ets": (RED, "-."),
    "theta": (PURPLE, ":"),
}
MOST_DOTS, MOST_RESTARTS, MOST_DOTTED_ROWS = 1500, 60, 100
Legend = dict[str, Any]


def error_against_size(summary: Summary, trials: Trials, width: float = HALF_WIDTH) -> Figure:
    """Draw each trial, the front, the final models and the baselines."""

    def column(models: Sequence[Mapping[str, Any]], key: str) -> np.ndarray:
        return np.array([model.get(key) for model in models], dtype=float)

    front, chosen = summary["front"], [summary["best"], summary["minimal"]]
    sizes, weights = np.maximum(column(front, "weights"), 1), np.maximum(trials.weights, 1)
    errors, tests = column(front, "validation_error"), column(front, "test_error")
    plain = np.sort(column(list(summary["baselines"].values()), "validation_error"))
    figure, (axes,) = stacked(width, [0.44 * width], "weights", _legend_rows(7 + len(plain)))
    title(axes, "validation error")
    log_scale(axes, "x", np.r_[weights[np.isfinite(trials.error)], sizes, np.maximum(column(chosen, "weights"), 1)])
    _error_scale(axes, trials, np.r_[errors, column(chosen, "validation_error"), plain[:1]], np.r_[tests, plain])
    entries = _trial_dots(axes, trials, weights)
    entries["front"] = _stairs(axes, sizes, errors)
    if np.isfinite(tests).any():
        (entries["front, tested"],) = axes.plot(sizes, tests, "x", color=INK, markersize=4)
    for name, colour, size in (("best", BLUE, 12), ("minimal", ORANGE, 8)):
        at = max(summary[name]["weights"], 1), column([summary[name]], "validation_error")
        (entries[name],) = axes.plot(*at, "o", color=colour, markersize=size, fillstyle="none", markeredgewidth=1.8)
    for name, baseline in summary["baselines"].items():
        if (error := baseline["validation_error"]) and error < axes.get_ylim()[1]:
            entries[name.replace("-", " ")] = axes.axhline(error, **_baseline_style(name))
    legend(figure, entries, 4)
    return figure


def error_by_trial(trials: Trials, width: float) -> Figure:
    numbers, least = np.arange(len(trials.error)), np.minimum.accumulate(trials.error)
    figure, (axes,) = stacked(width, [2.6 if width == HALF_WIDTH else 1.7], "trial")
    title(axes, "validation error")
    axes.set_xlim(-0.02 * len(numbers) - 0.3, 1.02 * len(numbers) - 0.7)
    whole_ticks(axes.xaxis)
    _error_scale(axes, trials, least[-1:], np.empty(0))
    gains = np.flatnonzero(least < np.r_[np.inf, least[:-1]])
    legend(figure, _trial_dots(axes, trials, numbers) | {"least so far": _stairs(axes, gains, least[gains])}, 4)
    return figure


def error_by_step(steps: np.ndarray, errors: Mapping[str, np.ndarray], free_run: bool) -> Figure:
    """`errors` has an entry for best, minimal and each baseline."""
    label = "rows into the run" if free_run else "rows ahead"
    figure, (axes,) = stacked(HALF_WIDTH, [2.5], label, _legend_rows(len(errors)))
    title(axes, "RMSE over the standard deviation")
    whole_ticks(axes.xaxis)
    values = np.concatenate(list(errors.values()))
    values = values[values < 30]
    if len(values) and 0 < 20 * values.min() < values.max():
        log_scale(axes, "y", values)
    else:
        axes.set_ylim(0, 1.05 * values.max(initial=0.0) or 1.0)
    own = {"best": {"color": BLUE, "zorder": 4}, "minimal": {"color": ORANGE, "zorder": 3}}
    entries = {
        name.replace("-", " "): axes.plot(steps, np.minimum(error, 1e6), **own.get(name) or _baseline_style(name))[0]
        for name, error in errors.items()
    }
    legend(figure, entries, 4)
    return figure


def error_ratios(spread: Spread) -> Figure:
    """Draw a histogram of the series' errors over their baselines'. The end bars hold all that lie further out."""
    figure, (axes,) = stacked(FULL_WIDTH, [2.0], f"error over that of the {spread.baseline} forecast", 0)
    title(axes, "series")
    reach = float(np.clip(np.quantile(np.abs(np.log2(spread.ratios + 1e-9)), 0.98), 1, 5))
    edges = 2 ** np.linspace(-reach, reach, 41)
    counts = np.histogram(np.clip(spread.ratios, edges[0], edges[-1]), edges)[0]
    axes.bar(edges[:-1], counts, 0.92 * np.diff(edges), align="edge", color=[BLUE] * 20 + [ORANGE] * 20)
    log_scale(axes, "x", edges)
    whole_ticks(axes.yaxis)
    return figure


def _legend_rows(entries: int) -> int:
    return math.ceil(entries / 4)


def _error_scale(axes: Axes, trials: Trials, shown: np.ndarray, others: np.ndarray) -> None:
    """Span `shown`, and those trials and `others` that are not so much worse as to squeeze it into a corner."""
    errors, shown = trials.error[np.isfinite(trials.error)], shown[np.isfinite(shown)]
    top = 3 * max(shown.max(initial=0.0), np.quantile(errors, 0.8) if len(errors) else 0.0)
    rest = np.r_[errors, others]
    log_scale(axes, "y", np.r_[shown, rest[rest < top]])


def _trial_dots(axes: Axes, trials: Trials, x: np.ndarray) -> Legend:
    entries = {}
    for method in dict.fromkeys(trials.method.tolist()):
        chosen = np.flatnonzero((trials.method == method) & (trials.error < axes.get_ylim()[1]))
        chosen = chosen[:: 1 + len(chosen) // MOST_DOTS]
        style: dict[str, Any] = {
            "color": METHOD_COLOURS.get(method, GREY),
            "alpha": 0.6,
            "markersize": 5,
            "markeredgewidth": 0,
        }
        (entries[method],) = axes.plot(x[chosen], trials.error[chosen], "o", **style)
    return entries


def _stairs(axes: Axes, x: np.ndarray, y: np.ndarray) -> Any:
    """Each value holds until the next, and the last to the end of the axis."""
    return axes.step(np.r_[x, axes.get_xlim()[1]], np.r_[y, y[-1:]], where="post", color=INK, linewidth=1.3)[0]


def _baseline_style(name: str) -> dict[str, Any]:
    colour, dashes = BASELINE_STYLES.get(name, (GREY, "--"))
    return {"color": colour, "linestyle": dashes, "linewidth": 1}


def over_time(shown: Predictions, width: float = FULL_WIDTH, last_rows: int | None = None) -> Figure:
    """Draw each target with its predictions and intervals, and the inputs below.

    With `last_rows`, each target gets a further plot of just those rows, where the intervals are large enough to see.
    """
    times, rows = shown.times, len(shown.times.values)
    heights = [2.3] * len(shown.targets) + [0.7] * len(shown.inputs) + [2.0] * len(shown.targets) * bool(last_rows)
    figure, plots = stacked(width, heights, times.label)
    free = iter(plots)
    entries: Legend = {}
    for prediction in shown.targets:
        title(axes := next(free), prediction.target)
        entries |= _target(axes, times, prediction, shown.restarts, 0)
    for name, (values, levels) in shown.inputs.items():
        title(axes := next(free), name)
        _time_axis(axes, times, 0)
        _line(axes, times.values, values, color=GREEN, linewidth=0.9, drawstyle="steps-post" if levels else "default")
        if 0 < len(levels) <= 4:
            axes.set_yticks(range(len(levels)), [fitted(level, 9) for level in levels], **PLAIN)
    for axes in plots[: len(shown.targets) + len(shown.inputs) - 1]:
        axes.tick_params(labelbottom=False)
    for prediction, axes in zip(shown.targets, free, strict=False):
        title(axes, f"the last {counted(last_rows or 0, 'row')} of {prediction.target}")
        _target(axes, times, prediction, shown.restarts, rows - (last_rows or 0))
    legend(figure, entries, len(entries))
    return figure


def base_and_parts(shown: Explanation, width: float = FULL_WIDTH) -> Figure:
    """Draw each target's prediction with its base, and below it the parts between them as stacked bars."""
    times, steps, parts = shown.times, shown.base.shape[1], _largest(shown.parts)
    before = len(times.values) - steps
    figure, plots = stacked(width, [1.9, 1.4] * len(shown.targets), times.label, _legend_rows(3 + len(parts)))
    entries: Legend = {}
    for target, (name, above, below) in enumerate(zip(shown.targets, plots[::2], plots[1::2], strict=True)):
        base, actual = np.r_[np.full(before, np.nan), shown.base[target]], shown.actual[target]
        predicted = base + np.r_[np.zeros(before), sum((part[target] for part in parts.values()), np.zeros(steps))]
        title(above, name)
        entries |= _target(above, times, Prediction(name, actual, predicted, {}), np.empty(0, dtype=int), 0)
        above.set_ylim(_value_limits(actual, np.r_[predicted, base]))
        entries["base"] = _line(above, times.values, base, color=GREY, linestyle="--", marker="_" * (steps == 1))
        title(below, "what each part adds to the base")
        _time_axis(below, times, 0)
        x, stacks = np.asarray(below.convert_xunits(times.values)), np.zeros((2, steps))
        half = np.median(np.diff(x)) * (0.4 if steps <= MOST_DOTTED_ROWS else 0.5) if len(x) > 1 else 0.4
        edges = (x[before:, None] + half * np.array([-1, -1, 1, 1])).ravel()
        for (label, part), colour in zip(parts.items(), (*COLOURS[1:], SKY), strict=False):
            values = np.nan_to_num(part[target], posinf=0.0, neginf=0.0)
            side = (values < 0).astype(int), np.arange(steps)
            bottom, top = np.repeat(stacks[side], 4), (stacks[side][:, None] + values[:, None] * [0, 1, 1, 0]).ravel()
            entries[f"from {label}"] = below.fill_between(edges, bottom, top, color=colour, linewidth=0)
            stacks[side] += values
        below.axhline(0, color=GREY, linewidth=0.8)
        for axes in (above, below):
            axes.set_xlim(x[0] - 1.5 * half, x[-1] + 1.5 * half)
            axes.tick_params(labelbottom=axes is plots[-1])
    legend(figure, entries, 4)
    return figure


def _largest(parts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The parts that are not 0, by size. Those for which there is no colour are summed."""
    names = sorted((name for name in parts if parts[name].any()), key=lambda name: -np.abs(parts[name]).sum())
    own, rest = (names, []) if len(names) <= len(COLOURS) else (names[: len(COLOURS) - 1], names[len(COLOURS) - 1 :])
    others = {f"{len(rest)} others": np.sum([parts[name] for name in rest], axis=0)} if rest else {}
    return {name: parts[name] for name in own} | others


def _target(axes: Axes, times: Times, prediction: Prediction, restarts: np.ndarray, start: int) -> Legend:
    x, actual, predicted = times.values[start:], prediction.actual[start:], prediction.predicted[start:]
    bands = {level: bounds[:, start:] for level, bounds in sorted(prediction.intervals.items())}
    _time_axis(axes, times, start)
    low, high = _value_limits(actual, np.concatenate([predicted, *map(np.ravel, bands.values())]))
    axes.set_ylim(low, high)

    def near(values: np.ndarray) -> np.ndarray:
        """Renderers drop a path that goes very far off the chart."""
        return np.clip(values, 3 * low - 2 * high, 3 * high - 2 * low)

    entries, thin = {}, 0.6 if len(x) > 700 else 1.0
    if not np.isnan(actual).all():
        dots = {"marker": "o", "markersize": 2.2} if len(x) <= MOST_DOTTED_ROWS else {}
        entries["measured"] = _line(axes, x, actual, color=INK, linewidth=thin, **dots)
    # The line breaks where a run restarts, so that the jump is not taken for the model's own.
    breaks = restarts[restarts > start] - start
    if len(breaks) > MOST_RESTARTS:
        breaks = breaks[:0]
    few = np.isfinite(predicted).sum() <= 30
    line = np.insert(x, breaks, x[breaks]), np.insert(near(predicted), breaks, np.nan)
    entries["predicted"] = _line(axes, *line, color=BLUE, linewidth=1.4 * thin, marker="o" * int(few), markersize=3)
    for order, (level, bounds) in enumerate(bands.items()):
        style: dict[str, Any] = {"color": BLUE, "alpha": 0.12 if order else 0.22}
        known = np.flatnonzero(~np.isnan(bounds[0]))
        if len(known) == 1:
            entries[f"{level:g} % interval"] = axes.vlines(x[known], *near(bounds[:, known]), linewidth=8, **style)
        else:
            kept = np.union1d(*map(thinned, bounds))
            band = axes.fill_between(x[kept], *near(bounds[:, kept]), linewidth=0, **style)
            entries[f"{level:g} % interval"] = band
    for row in breaks:
        entries["the run restarts"] = axes.axvline(x[row], color=ORANGE, linestyle="--", linewidth=1)
    return entries


def _value_limits(actual: np.ndarray, predicted: np.ndarray) -> tuple[float, float]:
    """A run that diverges leaves the chart, and does not flatten the measurements."""
    actual, predicted = actual[np.abs(actual) < 1e150], predicted[np.abs(predicted) < 1e150]
    if len(actual) and np.ptp(actual):
        near = np.abs(predicted - actual.mean()) < 2.5 * np.ptp(actual)
        # After a short warm-up, the few measurements say little about the range.
        predicted = predicted[near] if 10 * len(actual) > len(predicted) else predicted
    values = np.r_[actual, predicted]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    room = 0.05 * (high - low) if high - low > 1e-12 * abs(high) else max(0.5, 1e-6 * abs(high))
    return low - room, high + room


def _line(axes: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> Any:
    kept = thinned(y)
    return axes.plot(x[kept], y[kept], **style)[0]


def _time_axis(axes: Axes, times: Times, start: int) -> None:
    axes.margins(x=0.008)
    if times.dated:
        locator = AutoDateLocator(minticks=3, maxticks=8)
        formatter = AutoDateFormatter(locator, usetex=False)
        formatter.scaled |= dict.fromkeys((1 / 24, 1 / 1440), "%Y-%m-%d %H:%M")
        axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    elif not (times.values[start:] % 1).any():
        whole_ticks(axes.xaxis)
    # Rows with nothing to draw still belong to the axis.
    axes.plot(times.values[[start, -1]], [math.nan] * 2)
    axes.update_datalim([(end, 0) for end in axes.convert_xunits(times.values[[start, -1]])], updatey=False)


def own_correlation(errors: Residuals) -> Figure:
    figure, axes, entries = _correlations(errors, f"errors of {errors.target} with their own past", errors.own[1:])
    axes.vlines(np.arange(1, len(errors.own)), 0, errors.own[1:], color=ORANGE, linewidth=2.2)
    legend(figure, entries, 1)
    return figure


def input_correlation(errors: Residuals) -> Figure:
    values = np.array(list(errors.inputs.values()))
    figure, axes, entries = _correlations(errors, f"errors of {errors.target} with the inputs", values)
    for (name, line), colour in zip(errors.inputs.items(), cycle(COLOURS)):
        (entries[name],) = axes.plot(line, color=colour, linewidth=1.3)
    legend(figure, entries, 4)
    return figure


def _correlations(errors: Residuals, label: str, values: np.ndarray) -> tuple[Figure, Axes, Legend]:
    chance = 1.96 / math.sqrt(max(errors.rows, 4))
    reach = 1.1 * min(max(1.5 * chance, float(np.abs(values).max())), 1.0)
    figure, (axes,) = stacked(HALF_WIDTH, [1.7], "lag", 2 if len(errors.inputs) > 3 else 1)
    title(axes, label)
    axes.set(xlim=(-0.5, len(errors.own) - 0.5), ylim=(-reach, reach))
    whole_ticks(axes.xaxis)
    return figure, axes, {"chance (95 %)": axes.axhspan(-chance, chance, color=GREY, alpha=0.15, linewidth=0)}
