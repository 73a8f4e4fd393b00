"""The report's panels, each a section with a heading and a line on how to read it."""

import math
import re

import numpy as np

from narxsearch.export.equations import equations
from narxsearch.report import charts
from narxsearch.report.content import LEVELS, MOST_TARGETS, ReportData
from narxsearch.report.diagram import diagram
from narxsearch.report.figures import inline_svg
from narxsearch.report.markup import Markup, joined, tag
from narxsearch.report.summary import Table, error_meaning, held_out, html_table, remarks, score_table
from narxsearch.text import counted, shortened

DETAILED_ROWS = 340
MOST_WRITTEN_WEIGHTS, MOST_LISTED = 1000, 10


def _rounded(value: float, digits: int = 3) -> str:
    return f"{value:#.{digits}g}".rstrip(".") if math.isfinite(value) else "unstable"


def _section(name: str, title: str, note: str, *body: str, wide: bool = False) -> Markup:
    return tag("section", tag("h2", title), _note(note), *body, id=name, class_="wide" * wide)


def _note(text: str) -> Markup:
    return tag("p", text, class_="note")


def scores(data: ReportData) -> Markup:
    if held_out(data.summary) == "test":
        note = "The models that were tested had not seen the test rows."
    else:
        note = "No rows were kept for a test, and the validation rows chose the models, so these figures flatter them."
    note += f" The validation and test errors are the {error_meaning(data.summary)}, averaged over the targets."
    tables = [
        tag("div", html_table(score_table(data.summary, target, errors=not order)), class_="scroll")
        for order, target in enumerate(data.summary["targets"][:MOST_TARGETS])
    ]
    return _section("scores", "Scores", note, *tables, *map(_note, remarks(data.summary)), wide=True)


def front(data: ReportData) -> Markup:
    note = "Each trial and each baseline. No smaller network beats one on the front."
    chart = charts.error_against_size(data.summary, data.trials)
    return _section("front", "Error against size", note, inline_svg(chart))


def progress(data: ReportData) -> Markup:
    note = f"The least validation error came in trial {data.trials.error.argmin():,}."
    if lost := int(np.isinf(data.trials.error).sum()):
        note += f" Not drawn: {counted(lost, 'trial')} that stopped early or failed."
    # It stands beside the front, unless the error by step does.
    wide = len(data.steps) > 1
    chart = charts.error_by_trial(data.trials, charts.FULL_WIDTH if wide else charts.HALF_WIDTH)
    return _section("progress", "Progress of the search", note, inline_svg(chart), wide=wide)


def effort(data: ReportData) -> Markup:
    rows = [[name, count, round(seconds, 1)] for name, (count, seconds) in data.seconds.items()]
    if rest := rows[MOST_LISTED:]:
        rows[MOST_LISTED:] = [["all others", *(round(sum(column), 1) for column in list(zip(*rest, strict=True))[1:])]]
    tables = [Table("Where the seconds went", ["trials of", "count", "seconds"], rows)]
    note = "Seconds are summed over the workers and over each trial's steps."
    if shares := list(data.importances.items())[:MOST_LISTED]:
        tables.append(
            Table("Which dimensions mattered", ["dimension", "share %"], [[n, round(100 * s)] for n, s in shares])
        )
        note += " A dimension matters if its values in the best quarter of the sweep's trials differ from all trials'."
    return _section(
        "effort", "The search's effort", note, tag("div", *map(html_table, tables), class_="pairs"), wide=True
    )


def by_step(data: ReportData) -> str:
    if len(data.steps) < 2:
        return ""
    chart = charts.error_by_step(data.steps, data.errors_by_step, data.network.horizon is None)
    note = f"On the {held_out(data.summary)} rows, by the distance from the last measured value."
    return _section("steps", "Error by step ahead", note, inline_svg(chart))


def forecast(data: ReportData) -> Markup:
    horizon, shown, rows = data.network.horizon, data.predictions, held_out(data.summary)
    if horizon is None:
        note = "The best model runs on its own estimates and reads no measured target after its warm-up."
    else:
        note = f"The best model's forecasts, {f'up to {horizon:,} rows' if horizon > 1 else 'one row'} ahead."
    if rows == "validation":
        note += " There are no test rows: these are the validation rows, whose errors also set the intervals."
    if len(shown.restarts):
        note += f" The run restarts from measured values {counted(len(shown.restarts), 'time')}"
        note += ", for each fold or recording."
    notes = []
    for target, _, predicted, _, coverage in shown.targets:
        if coverage:
            held = (f"the {level} % interval held {share:.0f} %" for level, share in zip(LEVELS, coverage, strict=True))
            notes.append(f"Of the values of {shortened(target, 60)}, {' and '.join(held)}.")
        if lost := int((~np.isfinite(predicted)).sum()):
            notes.append(f"The model diverged: {counted(lost, 'row')} of {shortened(target, 60)} not finite.")
    roles = data.network.roles
    for noun, more in (
        ("target", len(roles.targets) - len(shown.targets)),
        ("input", len(roles.inputs) - len(shown.inputs)),
    ):
        notes += [f"Not shown: {counted(more, f'more {noun}')}."] * bool(more)
    chart = charts.over_time(shown, last_rows=DETAILED_ROWS if len(shown.times.values) > 2 * DETAILED_ROWS else None)
    title = f"{'Free run' if horizon is None else 'Forecast'} on the {rows} rows"
    return _section("forecast", title, note, inline_svg(chart), _note(" ".join(notes)), wide=True)


def explanation(data: ReportData) -> str:
    if not data.explanation or not any(part.any() for part in data.explanation.parts.values()):
        return ""
    whose = "the largest series' latest rows" if data.spread else "the latest rows"
    note = (
        f"The saved best model on {whose}, as narxsearch explain splits it. The base is the prediction with every "
        "input at its usual value. The bars are what each input adds to it."
    )
    chart = inline_svg(charts.base_and_parts(data.explanation))
    return _section("explanation", "What makes up a prediction", note, chart, wide=True)


def spread(data: ReportData) -> str:
    assert data.spread
    baseline, ratios, _ = data.spread
    if not len(ratios):
        return ""
    note = (
        f"On the {held_out(data.summary)} rows, the best model beats the {baseline} forecast in "
        f"{np.mean(ratios < 1):.0%} of {len(ratios):,} series. The median ratio of their errors is "
        f"{np.median(ratios):.2f}. series.csv has every series."
    )
    return _section("spread", "Spread over the series", note, inline_svg(charts.error_ratios(data.spread)), wide=True)


def examples(data: ReportData) -> Markup:
    assert data.spread
    note = f"By their error over the {data.spread.baseline} forecast's. Each shows its last forecast that was scored."
    drawn = (inline_svg(charts.over_time(example)) for example in data.spread.examples)
    return _section("forecast", "The best, a typical and the worst series", note, *drawn, wide=True)


def network(data: ReportData) -> Markup:
    model = data.network
    note = f"{counted(model.weights, 'weight')}, {counted(model.hidden, 'hidden unit')}."
    if data.networks > 1:
        note = f"The leading one of the model's {data.networks:,} networks: {note}"
    if "transform" in model.about and data.spread:
        note += (
            f" It reads and predicts each series in its own level and scale (transform: {model.about['transform']})."
        )
    note += " Delays are in rows, and biases are not drawn."
    if model.weights > MOST_WRITTEN_WEIGHTS:
        written = _note("The equations are too long for a page: narxsearch show prints them.")
    else:
        lines = (map(_term, re.split(r"(?= [-+=] )", line)) for line in equations(model, digits=5))
        written = tag("div", *(tag("p", *terms) for terms in lines), class_="equations")
    return _section("network", "The minimal network", note, diagram(model), written, wide=True)


def _term(text: str) -> Markup:
    """Lines break between terms."""
    return joined([" " * text.startswith(" "), tag("span", text.removeprefix(" "))])


def influence(data: ReportData) -> Markup:
    largest = max((column.shift for column in data.influences if math.isfinite(column.shift)), default=0.0)
    rows = []
    for name, shift, lags in data.influences:
        top = max(filter(math.isfinite, lags.values()), default=0.0)
        bars = [tag("span", _bar("height", size, top), lag, title=_rounded(size)) for lag, size in lags.items()]
        label = "past " * (name in data.network.roles.targets) + shortened(name, 60)
        cells = [
            tag("div", label, class_="name"),
            tag("div", _bar("width", shift, largest), _rounded(shift, 2), class_="shift"),
            tag("div", *bars, class_="lags"),
        ]
        rows.append(tag("div", *cells, class_="column"))
    rows, read = [tag("div", *rows, class_="pairs")], data.network.lags
    if unread := [name for name in data.network.roles.names if name not in read]:
        rows.append(_note(f"Not read: {shortened(', '.join(unread), 400)}."))
    if more := len(read.keys() - {column.name for column in data.influences}):
        rows.append(_note(f"Not shown: {counted(more, 'column')} with smaller weights."))
    note = (
        "How far the minimal network's predictions move, in standard deviations, when a column is held at its mean. "
        "The upright bars compare that column's lags."
    )
    return _section("influence", "Which inputs and lags matter", note, *rows)


def _bar(dimension: str, size: float, largest: float) -> Markup:
    return tag("b", tag("i", style=f"{dimension}:{min(size / (largest or 1.0), 1.0):.0%}"))


def residuals(data: ReportData) -> Markup:
    drawn = []
    for errors in data.residuals:
        drawn += [charts.own_correlation(errors), *([charts.input_correlation(errors)] if errors.inputs else [])]
    note = (
        "Correlations of the minimal model's one-step errors on validation rows. Much outside the band is unexplained."
    )
    if data.network.horizon != 1:
        note += " A model that was trained to look further ahead may leave some at no cost to its task."
    figures = tag("div", *map(inline_svg, drawn), class_="pairs")
    return _section("residuals", "Residuals", note, figures, wide=len(drawn) > 1)
