"""The tables and remarks that sum up a search, for the terminal, the report and notebooks.

They are made from the content of result.json, where older searches lack some keys.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from narxsearch.report.content import Summary
from narxsearch.report.markup import Markup, tag
from narxsearch.text import aligned, counted, shortened

MOST_FRONT_ROWS, MOST_HOSTS = 14, 8
METRICS = {"rmse": "RMSE", "mae": "MAE", "mape": "MAPE %", "mase": "MASE", "sql": "SQL"}


class Table(NamedTuple):
    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]  # of text, numbers and None


def held_out(summary: Summary) -> str:
    """Return the name of the rows that the models are compared on."""
    return "test" if summary["test_rows"] else "validation"


def effort(summary: Summary) -> list[str]:
    """Return sentences on how many trials ran, for how long, and where."""
    ends = f"{summary['stopped']} stopped early, {summary['failed']} failed"
    lines = [f"{counted(summary['trials'], 'trial')} in {summary['seconds']:.0f} s ({ends})."]
    hosts = sorted(summary.get("hosts", {}).items(), key=lambda host: -host[1])
    if hosts:
        more = f" and {counted(len(hosts) - MOST_HOSTS, 'more host')}" * (len(hosts) > MOST_HOSTS)
        lines.append(f"They ran on {', '.join(f'{name} ({count:,})' for name, count in hosts[:MOST_HOSTS])}{more}.")
    if absent := summary.get("absent_workers"):
        lines.append(f"Listed workers that did not join: {', '.join(absent)}. See `ray monitor cluster.yaml`.")
    return lines


def front_table(summary: Summary) -> Table:
    """Return the front, thinned if it is long, with the minimal model in its place and the best one last."""
    front, minimal = summary["front"], summary["minimal"]
    shown = {round(row * (len(front) - 1) / (MOST_FRONT_ROWS - 1)) for row in range(MOST_FRONT_ROWS)}
    others = [model for index, model in enumerate(front) if index in shown and model["trial"] != minimal["trial"]]
    models = [*sorted([*others, minimal], key=lambda model: model["weights"]), summary["best"]]
    keys = ("weights", "hidden", "validation_error", "test_error", "family", "model")
    return Table(
        f"Size against error ({error_meaning(summary)})",
        [key.removesuffix("_error") for key in keys],
        [[model.get(key) for key in keys] for model in models],
    )


def error_meaning(summary: Summary) -> str:
    """Return what the errors without a unit are."""
    metric = summary.get("metric", "rmse")
    unitless = {"mape": "MAPE as a fraction", "mase": "MASE", "sql": "scaled quantile loss"}
    return unitless.get(metric, f"{METRICS[metric]} over the standard deviation")


def score_table(summary: Summary, target: str, errors: bool = False) -> Table:
    """Return the metrics of one target for the final models and the baselines.

    With `errors`, the unitless errors over all targets follow.
    """
    part, first = held_out(summary), summary.get("metric", "rmse")
    metrics = {first: METRICS[first]} | METRICS | ({} if summary["horizon"] else {"fit": "fit %"})
    overall = ["validation_error", "test_error"] * errors
    rows = []
    models = {"best": summary["best"], "minimal": summary["minimal"], **summary.get("compared", {})}
    for name, model in (models | summary["baselines"]).items():
        scores = model[part][target]
        # A row is scored once from each origin within reach, so a count would exceed the number of rows.
        too_low = round(100 * scores["under"] / scores["steps"]) if scores.get("steps") else None
        rows.append([name, model["weights"], *map(scores.get, metrics), too_low, *map(model.get, overall)])
    where = f"the last {counted(summary['test_rows'], 'row')}, which informed no choice"
    if "series" in summary:
        where = "the latest rows of each series, which informed no choice"
    return Table(
        f"{part.capitalize()} error of {shortened(target, 60)!r} in its own units "
        f"({where if part == 'test' else 'no test rows'})",
        ["model", "weights", *metrics.values(), "too low %", *(key.replace("_", " ") for key in overall)],
        rows,
    )


def remarks(summary: Summary) -> list[str]:
    """Return the sentences that a reader needs to understand the tables."""
    best, minimal = summary["best"], summary["minimal"]
    lines = ["'too low' is the share of predictions below the measured value: about 50 % if they are unbiased."]
    if not summary["horizon"] and any("fit" in scores for scores in best[held_out(summary)].values()):
        lines.append("'fit' is as in MATLAB's compare: 100 % is perfect, and 0 % is no better than the mean.")
    if "series" in summary:
        lines.append(_series_remark(summary))
    if best["family"] == "ensemble" and _error(best) > _error(minimal):
        lines.append(
            "best has a higher validation error than minimal, and is still the safer choice: it averages several "
            "networks, while a single winner's validation error is biased low by having been selected on it."
        )
    if best.get("expected_error") is not None:
        lines.append(
            f"On new data, expect an error of about {best['expected_error']:.3g} from best. Its validation error, "
            f"{_error(best):.3g}, comes from the rows that chose it."
        )
    return lines + [f"Warning: {warning}" for warning in summary.get("warnings", ())]


def _series_remark(summary: Summary) -> str:
    kinds = ", ".join(f"{count:,} {name}" for name, count in summary["groups"].items())
    sample = summary["scored_series"]
    scored = f" These scores are of a sample of {sample:,}." * (sample < summary["series"])
    return (
        f"Of {summary['series']:,} series: {kinds}.{scored} Weights are those of the networks that they share, and "
        "a forecast's ETS and Theta are each series' own. series.csv says what served each one, and has its errors."
    )


def _error(model: Summary) -> float:
    return math.inf if model["validation_error"] is None else float(model["validation_error"])


def text_table(table: Table) -> str:
    cells, numeric = _cells(table)
    return "\n".join([f"{table.caption}:", *aligned(cells, "  ", right=numeric)])


def html_table(table: Table) -> Markup:
    (headings, *rows), numeric = _cells(table)

    def row(kind: str, cells: Sequence[str]) -> Markup:
        sides = ("text-align:right" if right else "text-align:left" for right in numeric)
        parts = (tag(kind, cell, style=side) for cell, side in zip(cells, sides, strict=True))
        return tag("tr", *parts, class_="chosen" * (cells[0] in ("best", "minimal")))

    caption = tag("caption", table.caption, style="caption-side:top;text-align:left")
    return tag("table", caption, tag("thead", row("th", headings)), tag("tbody", *(row("td", cells) for cells in rows)))


def _cells(table: Table) -> tuple[list[list[str]], list[bool]]:
    """Return the headings and rows as text, without empty columns, and which columns hold numbers."""
    columns = [
        column
        for column in zip(table.headings, *table.rows, strict=True)
        if any(value is not None for value in column[1:])
    ]
    cells = [list(map(_cell, row)) for row in zip(*columns, strict=True)]
    return cells, [not isinstance(column[1], str) for column in columns]


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return "diverged" if not math.isfinite(value) else f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
