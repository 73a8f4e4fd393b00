"""The report: one file, with no script and nothing to fetch."""

from narxsearch.report import panels
from narxsearch.report.content import ReportData
from narxsearch.report.markup import style_sheet, tag
from narxsearch.text import counted, shortened
from narxsearch.version import __version__

POLICY = "default-src 'none'; style-src 'unsafe-inline'"
PANELS = (
    *(panels.scores, panels.forecast, panels.explanation, panels.front, panels.by_step, panels.progress, panels.effort),
    *(panels.network, panels.influence, panels.residuals),
)
MANY_SERIES = (
    panels.scores,
    panels.spread,
    panels.examples,
    panels.explanation,
    panels.front,
    panels.progress,
    panels.effort,
    panels.network,
)


def page(data: ReportData) -> str:
    model, test_rows = data.network, data.summary["test_rows"]
    task = f"{counted(model.horizon, 'row')} ahead" if model.horizon else "in free run"
    title = f"{shortened(', '.join(model.roles.targets), 100)}, {task}"
    facts = [
        data.name,
        *([f"{data.summary['series']:,} series"] if data.spread else []),
        *([model.clock.describe()] if model.clock and model.clock.step_seconds else []),
        f"{data.summary['search_rows']:,} rows searched",
        f"{test_rows:,} kept for the test" if test_rows else "no test rows",
        counted(len(data.trials.error), "trial"),
    ]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", style_sheet("report.css"), style_sheet("diagram.css")),
    )
    header = tag(
        "header",
        tag("h1", title),
        tag("p", " · ".join(facts), class_="note"),
        tag("p", data.summary["verdict"], id="verdict"),
    )
    saved = "The saved models, and the network drawn here, were fitted again on all rows."
    footer = tag("footer", f"{saved} Made by narxsearch {__version__}.", class_="note")
    body = tag(
        "body", header, tag("main", *(panel(data) for panel in (MANY_SERIES if data.spread else PANELS))), footer
    )
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"
