"""The report's panels, each a section with a heading and a line on how to read it."""

import math
import re
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from narxsearch.export.equations import equations
from narxsearch.report.axes import Axis, Kind
from narxsearch.report.chart import Chart
from narxsearch.report.content import LEVELS, Prediction, ReportData, Residuals, Score, Times
from narxsearch.report.diagram import diagram
from narxsearch.report.markup import Markup, joined, tag
from narxsearch.text import counted, shortened

COLOURS = ("blue", "orange", "green", "purple", "red", "olive")
BASELINE_STYLES = {"naive": "grey dotted", "seasonal naive": "olive dashed", "linear": "ink dashed"}
METHOD_COLOURS = {"sweep": "sky", "evolve": "green", "prune": "purple"}
DETAILED_ROWS = 340
MOST_WRITTEN_WEIGHTS = 1000


def figure(value: float | None, digits: int = 3) -> str:
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "diverged"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}".rstrip(".")


def _section(name: str, title: str, note: str, *body: str, wide: bool = False) -> Markup:
    return tag("section", tag("h2", title), tag("p", note, class_="note"), *body, id=name, class_="wide" * wide)


def scores(found: ReportData) -> Markup:
    tested = found.held_out == "test"
    targets = [f"RMSE of {shortened(prediction.target, 24)}" for prediction in found.predictions]
    head = ["model", "weights", "validation error", *["test error"] * tested, *targets]
    rows = []
    for score in (found.best, found.minimal, *found.baselines):
        numbers = [score.validation_error, *[score.test_error] * tested, *score.rmse[: len(targets)]]
        cells = [tag("td", text) for text in (f"{score.weights:,}", *map(figure, numbers))]
        chosen = score is found.best or score is found.minimal
        rows.append(tag("tr", tag("th", score.name + " baseline" * (not chosen)), *cells, class_="chosen" * chosen))
    table = tag("table", tag("thead", tag("tr", *(tag("th", text) for text in head))), tag("tbody", *rows))
    note = f"An error is the RMSE over the target's standard deviation. RMSE itself is of the {found.held_out} rows. "
    if tested:
        note += "The models that were tested had not seen those rows."
    else:
        note += "No rows were kept for a test, and the validation rows chose the models, so these figures flatter them."
    return _section("scores", "Scores", note, tag("div", table, class_="scroll"), wide=True)


def _error_axis(found: ReportData, shown: list[float], others: Sequence[float] = ()) -> Axis:
    """Trials and `others` that are far worse than the rest would squeeze it into a corner, and are left out."""
    errors = found.trials.error[np.isfinite(found.trials.error)]
    top, rest = 3 * max(*shown, np.quantile(errors, 0.8)), np.r_[errors, others]
    return Axis.over("error", [shown, rest[rest < top]], "log")


def _scatter(chart: Chart, found: ReportData, x: np.ndarray) -> None:
    for method in dict.fromkeys(found.trials.method.tolist()):
        chosen = found.trials.method == method
        chart.dots(x[chosen], found.trials.error[chosen], f"faint {METHOD_COLOURS.get(method, 'grey')}", method)


def _baseline_style(score: Score) -> str:
    return BASELINE_STYLES.get(score.name, "grey dashed")


def front(found: ReportData) -> Markup:
    def size(score: Score) -> int:
        return max(score.weights, 1)

    sizes, weights = list(map(size, found.front)), np.maximum(found.trials.weights, 1)
    tests = [math.nan if score.test_error is None else score.test_error for score in found.front]
    x = Axis.over("weights", [weights[np.isfinite(found.trials.error)], [size(found.best)]], "log")
    plain = sorted(score.validation_error for score in found.baselines)
    shown = [*(score.validation_error for score in (found.best, *found.front)), *plain[:1]]
    chart = Chart(x, _error_axis(found, shown, tests + plain))
    _scatter(chart, found, weights)
    chart.stairs(sizes, [score.validation_error for score in found.front], "ink", "front")
    chart.dots(sizes, tests, "small ink", "front on test rows")
    for score in found.baselines:
        chart.rule(score.validation_error, _baseline_style(score), score.name)
    for score, colour, radius in ((found.best, "blue", 8), (found.minimal, "orange", 5.5)):
        chart.mark(size(score), score.validation_error, colour, score.name, radius)
    note = "The validation error of each trial and each baseline. No smaller network beats one on the front."
    return _section("front", "Error against size", note, chart.figure())


def progress(found: ReportData) -> Markup:
    errors = found.trials.error
    numbers, least = np.arange(len(errors)), np.minimum.accumulate(errors)
    chart = Chart(Axis.over("trial", [numbers], "whole", 0.02), _error_axis(found, [least[-1]]))
    _scatter(chart, found, numbers)
    gains = np.flatnonzero(least < np.r_[np.inf, least[:-1]])
    chart.stairs(gains, least[gains], "ink", "least so far")
    note = f"The least validation error came in trial {gains[-1]:,}."
    if lost := int(np.isinf(errors).sum()):
        note += f" Not drawn: {counted(lost, 'trial')} that stopped early or failed."
    return _section("progress", "Progress of the search", note, chart.figure())


def by_step(found: ReportData) -> str:
    if len(found.steps) < 2:
        return ""
    own = [found.best.by_step, found.minimal.by_step]
    values = np.concatenate([*own, *(score.by_step for score in found.baselines)])
    values = values[np.isfinite(values) & (values < 30)]
    if len(values) and 0 < 20 * values.min() < values.max():
        y = Axis.over("error", [values], "log")
    else:
        y = Axis("error", 0.0, 1.05 * values.max(initial=0.0) or 1.0)
    free = found.network.horizon is None
    chart = Chart(Axis.over("rows into the run" if free else "rows ahead", [found.steps], "whole", 0.02), y)
    for score in found.baselines:
        chart.line(found.steps, score.by_step, _baseline_style(score), score.name)
    chart.line(found.steps, found.minimal.by_step, "orange", "minimal")
    chart.line(found.steps, found.best.by_step, "blue", "best")
    note = f"On the {found.held_out} rows, by the distance from the last measured value that the model was given."
    return _section("steps", "Error by step ahead", note, chart.figure())


def forecast(found: ReportData) -> Markup:
    horizon, count, parts = found.network.horizon, len(found.times.values), []
    for prediction in found.predictions:
        if count > 2 * DETAILED_ROWS:
            # Forecasts keep close to the data, and drawn this small their intervals would not show.
            parts.append(_series(found.times, prediction, f"{prediction.target}, all {count:,} rows", 0, not horizon))
            label = f"{prediction.target}, the last {DETAILED_ROWS} rows"
            parts.append(_series(found.times, prediction, label, count - DETAILED_ROWS, True))
        else:
            parts.append(_series(found.times, prediction, prediction.target, 0, True))
    if horizon is None:
        note = "The best model runs on its own estimates and reads no measured target after its warm-up."
    else:
        note = f"The best model's forecasts, {f'up to {horizon:,} rows' if horizon > 1 else 'one row'} ahead."
    if found.held_out == "validation":
        note += " There are no test rows: these are the validation rows, whose errors also set the intervals."
    if more := len(found.network.roles.targets) - len(found.predictions):
        note += f" Not shown: {counted(more, 'more target')}."
    title = f"{'Free run' if horizon is None else 'Forecast'} on the {found.held_out} rows"
    return _section("forecast", title, note, *parts, wide=True)


def _series(times: Times, prediction: Prediction, label: str, start: int, detailed: bool) -> Markup:
    x, actual, predicted = times.values[start:], prediction.actual[start:], prediction.predicted[start:]
    bounds = prediction.bounds[:, :, start:]
    y = Axis.over(label, [actual], margin=1.0)
    # A run that diverges leaves the chart, and does not flatten the data.
    near = [part[np.abs(y.share(part) - 0.5) < 0.5] for part in (predicted, *[bounds] * detailed)]
    kind: Kind = "date" if times.dated else "linear" if (x % 1).any() else "whole"
    chart = Chart(Axis.over(times.label, [x], kind, 0), Axis.over(label, [actual, *near]), 230 if detailed else 110)
    for index, level in reversed(list(enumerate(LEVELS))) if detailed else ():
        held = f", holds {prediction.coverage[index]:.0f} %" if prediction.coverage else ""
        chart.band(x, bounds[index, 0], bounds[index, 1], f"blue level{level}", f"{level} % interval{held}")
    chart.line(x, actual, "ink thin" if detailed else "ink hair", "measured" * detailed)
    chart.line(x, predicted, "blue" if detailed else "blue hair", "predicted" * detailed)
    if detailed and len(x) <= 100:
        chart.dots(x, actual, "small ink")
    if lost := int((~np.isfinite(predicted)).sum()):
        return joined(
            [chart.figure(), tag("p", f"The model diverged: {counted(lost, 'row')} not finite.", class_="note")]
        )
    return chart.figure()


def network(found: ReportData) -> Markup:
    model = found.network
    note = f"{counted(model.weights, 'weight')}, {counted(model.hidden, 'hidden unit')}."
    if found.networks > 1:
        note = f"The leading one of the model's {found.networks:,} networks: {note}"
    note += " Delays are in rows, and biases are not drawn."
    if model.weights > MOST_WRITTEN_WEIGHTS:
        written = tag("p", "The equations are too long for a page: narxsearch show prints them.", class_="note")
    else:
        lines = (map(_term, re.split(r"(?= [-+=] )", line)) for line in equations(model, digits=5))
        written = tag("div", *(tag("p", *terms) for terms in lines), class_="equations")
    return _section("network", "The minimal network", note, diagram(model), written, wide=True)


def _term(text: str) -> Markup:
    """Lines break between terms."""
    return joined([" " * text.startswith(" "), tag("span", text.removeprefix(" "))])


def influence(found: ReportData) -> Markup:
    largest = max((column.shift for column in found.influences if math.isfinite(column.shift)), default=0.0)
    rows = []
    for name, shift, lags in found.influences:
        top = max(filter(math.isfinite, lags.values()), default=0.0)
        bars = [tag("span", _bar("height", size, top), lag, title=figure(size)) for lag, size in lags.items()]
        label = "past " * (name in found.network.roles.targets) + shortened(name, 60)
        cells = [
            tag("div", label, class_="name"),
            tag("div", _bar("width", shift, largest), figure(shift, 2).replace("diverged", "unstable"), class_="shift"),
            tag("div", *bars, class_="lags"),
        ]
        rows.append(tag("div", *cells, class_="column"))
    rows, read = [tag("div", *rows, class_="pairs")], found.network.lags
    if unread := [name for name in found.network.roles.names if name not in read]:
        rows.append(tag("p", f"Not read: {shortened(', '.join(unread), 400)}.", class_="note"))
    if more := len(read.keys() - {column.name for column in found.influences}):
        rows.append(tag("p", f"Not shown: {counted(more, 'column')} with smaller weights.", class_="note"))
    note = (
        "How far the minimal network's predictions move, in standard deviations, when a column is held at its mean. "
        "The upright bars compare that column's lags."
    )
    return _section("influence", "Which inputs and lags matter", note, *rows)


def _bar(dimension: str, size: float, largest: float) -> Markup:
    return tag("b", tag("i", style=f"{dimension}:{min(size / (largest or 1.0), 1.0):.0%}"))


def residuals(found: ReportData) -> Markup:
    charts = []
    for errors in found.residuals:
        lags = np.arange(len(errors.own))
        own = _correlations(errors, f"errors of {errors.target} with their own past", [errors.own[1:]])
        own.stems(lags[1:], errors.own[1:], "orange")
        charts.append(own)
        if errors.inputs:
            label = f"errors of {errors.target} with the inputs"
            charts.append(_correlations(errors, label, list(errors.inputs.values())))
            for (name, values), colour in zip(errors.inputs.items(), cycle(COLOURS)):
                charts[-1].line(lags, values, colour, name)
    note = (
        "Correlations of the minimal model's one-step errors on validation rows. Much outside the band is unexplained."
    )
    if found.network.horizon != 1:
        note += " A model that was trained to look further ahead may leave some at no cost to its task."
    figures = tag("div", *(chart.figure() for chart in charts), class_="pairs")
    return _section("residuals", "Residuals", note, figures, wide=len(charts) > 1)


def _correlations(errors: Residuals, label: str, values: list[np.ndarray]) -> Chart:
    chance = 1.96 / math.sqrt(max(errors.rows, 4))
    reach = min(max(1.5 * chance, float(np.abs(values).max())), 1.0)
    ends = [-0.5, len(errors.own) - 0.5]
    chart = Chart(Axis.over("lag", [ends], "whole", 0), Axis.over(label, [[-reach, reach]]), 170)
    chart.band(ends, [-chance] * 2, [chance] * 2, "grey level95", "chance (95 %)")
    return chart
