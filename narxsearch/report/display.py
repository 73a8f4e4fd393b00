"""How a result and a model look in a notebook. Importing this module imports matplotlib."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from narxsearch.models.model import FittedModel
from narxsearch.prediction import tables
from narxsearch.prediction.input_checks import distinct_levels
from narxsearch.prediction.reading_rows import read
from narxsearch.prediction.tables import Levels
from narxsearch.report import charts
from narxsearch.report.content import MOST_TARGETS, Prediction, Predictions, Summary, Times, drawn_inputs
from narxsearch.report.diagnostics import explanation
from narxsearch.report.diagram import diagram_image
from narxsearch.report.figures import image
from narxsearch.report.markup import Markup, tag
from narxsearch.report.summary import Table, effort, front_table, html_table, remarks, score_table
from narxsearch.text import counted, ranges, shortened

WIDTH = 9.0
MOST_COLUMNS = 20
# A forecast is drawn after this many horizons of history, and after this many rows at least.
HISTORY_HORIZONS, FEWEST_HISTORY_ROWS = 5, 60


def result_html(summary: Summary, figure: Figure, folder: str) -> Markup:
    tables = [front_table(summary), *(score_table(summary, target) for target in summary["targets"][:MOST_TARGETS])]
    notes = [*remarks(summary), " ".join([*effort(summary), f"The models and the report are in {folder}."])]
    return _block(
        tag("p", tag("b", summary["verdict"])),
        image(figure, "validation error against the number of weights"),
        *map(html_table, tables),
        *(tag("p", tag("small", note)) for note in notes),
    )


def model_html(model: FittedModel) -> Markup:
    networks, lags = len(model.ensemble.members), model.lags
    task = f"{counted(model.horizon, 'row')} ahead" if model.horizon else "in free run"
    facts = [counted(model.weights, "weight"), counted(model.hidden, "hidden unit"), str(model.about.get("family", ""))]
    facts += [f"pooled over {model.about['pooled_over']}"] if "pooled_over" in model.about else []
    roles = dict.fromkeys(model.roles.targets, "target")
    roles |= {column.name: "past input" if column.past else "input" for column in model.roles.inputs}
    rows = [
        [shortened(name, 60), role, shortened(ranges(lags[name]), 80) if name in lags else "not read"]
        for name, role in roles.items()
    ]
    if len(rows) > MOST_COLUMNS:
        rows[MOST_COLUMNS - 1 :] = [[f"{len(rows) - MOST_COLUMNS + 1} more columns", "", ""]]
    if model.calendar:
        rows.append([shortened(", ".join(model.calendar), 60), "calendar terms", ""])
    return _block(
        tag("p", tag("b", f"Model of {shortened(', '.join(model.roles.targets), 100)}, {task}")),
        html_table(Table(", ".join(filter(None, facts)), ["column", "role", "delays in rows"], rows)),
        tag("p", f"The leading one of its {networks:,} networks:") if networks > 1 else "",
        diagram_image(model),
    )


def _block(*parts: str) -> Markup:
    """The classes keep MathJax from reading a "$" in a name as mathematics."""
    return tag("div", *parts, class_="tex2jax_ignore mathjax_ignore")


def model_figure(model: FittedModel, data: Any, horizon: int | None, level: Levels | None, explain: bool) -> Figure:
    """Draw a forecast after its history, or a free run, above the inputs or its parts."""
    given = read(model, data, need_targets=model.horizon is not None)
    table, recordings = given.panel.table, given.data
    if level is None:
        level = () if model.errors is None else (80, 95)
    measured, steps = int(recordings.measured_extents()[1][0]), horizon or model.horizon
    if steps is None:
        frame = tables.simulate(model, given, level=level)
        origin, first = table.rows - len(frame), 0
    else:
        origin = measured
        if measured == table.rows and not all(column.past for column in model.roles.inputs):
            # No inputs are known for later rows, so the last rows are forecast beside their measurements.
            origin = max(measured - steps, 0)
            frame = tables.backtest(model, given, origin, level=level, horizon=steps)
        else:
            frame = tables.forecast(model, given, steps, level)
        first = max(0, origin - max(HISTORY_HORIZONS * steps, FEWEST_HISTORY_ROWS))
        given = given.extended(model, np.array([origin + len(frame)]))
        table, recordings = given.panel.table, given.data
    rows = np.arange(first, origin + len(frame))

    # The frame's columns are the time, each target, and then each target's bounds by level.
    count, levels = len(model.roles.targets), distinct_levels(level)
    values = frame.iloc[:, 1 : 1 + count * (1 + 2 * len(levels))].to_numpy(dtype=float).T
    values = np.pad(values, [(0, 0), (origin - first, 0)], constant_values=np.nan)
    bounds = values[count:].reshape(count, len(levels), 2, len(rows))
    targets = [
        Prediction(name, recordings.targets[index, rows], values[index], dict(zip(levels, bounds[index], strict=True)))
        for index, name in enumerate(model.roles.targets[:MOST_TARGETS])
    ]
    label = table.time_name or "row"
    if recordings.seconds is None:
        times = Times(np.asarray(table.stamps(rows), dtype=float), label)
    else:
        times = Times.of_seconds(recordings.seconds[rows], label)
    if explain:
        found = explanation(model, recordings.head(origin + len(frame)), origin, times)
        return charts.base_and_parts(found, WIDTH)
    return charts.over_time(Predictions(times, targets, drawn_inputs(model, recordings.inputs, rows)), WIDTH)
