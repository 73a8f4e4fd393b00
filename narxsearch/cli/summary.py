"""A search's closing summary."""

import shlex
from collections.abc import Sequence
from typing import Any

from narxsearch.api.result import Result
from narxsearch.text import aligned

MOST_FRONT_ROWS = 14


def print_summary(result: Result) -> None:
    summary = result.summary
    ends = f"{summary['stopped']} stopped early, {summary['failed']} failed"
    print(f"\n{summary['trials']} trials in {summary['seconds']:.0f} s ({ends}).")
    print("\nSize against error (RMSE over the standard deviation):")
    print(_table(["weights", "hidden", "validation", "test", "family", "model"], _front_rows(summary)))

    part = "test" if summary["test_rows"] else "validation"
    models = {"best": summary["best"], "minimal": summary["minimal"], **summary["baselines"]}
    for target in summary["targets"]:
        rows = f"the last {summary['test_rows']} rows, which informed no choice" if part == "test" else "no test rows"
        print(f"\n{part.capitalize()} error of {target!r} in its own units ({rows}):")
        metrics = ("rmse", "mae", "mape", "under")
        scores = [[name, model["weights"], *map(model[part][target].get, metrics)] for name, model in models.items()]
        print(_table(["model", "weights", "RMSE", "MAE", "MAPE %", "under-forecast"], scores))

    print(f"\n{summary['verdict']}\n\nNext:")
    data, folder = (summary["data"] or ["DATA"])[-1], result.folder
    use = (
        ["forecast", folder / "best.json", data, "--level", "80"]
        if summary["horizon"]
        else ["simulate", folder / "best.json", data]
    )
    export = ["export", folder / "minimal.json", "--format", "python", "--out", "model.py"]
    for words in (use, ["show", folder / "minimal.json"], export, ["ui", folder]):
        print("  narxsearch", shlex.join(map(str, words)))
    print(f"  or open {folder / 'report.html'}")


def _front_rows(summary: dict[str, Any]) -> list[list[Any]]:
    front, minimal = summary["front"], summary["minimal"]["trial"]
    shown = {round(row * (len(front) - 1) / (MOST_FRONT_ROWS - 1)) for row in range(MOST_FRONT_ROWS)}
    rows = [
        summary["minimal"] if row["trial"] == minimal else row
        for index, row in enumerate(front)
        if index in shown or row["trial"] == minimal
    ]
    keys = ("weights", "hidden", "validation_error", "test_error", "family", "model")
    return [[row.get(key) for key in keys] for row in [*rows, summary["best"]]]


def _table(headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Numbers to the right, text to the left, and no column that is empty."""
    columns = [column for column in zip(headings, *rows, strict=True) if any(v is not None for v in column[1:])]
    cells = [
        ["" if v is None else f"{v:.4g}" if isinstance(v, float) else str(v) for v in row]
        for row in zip(*columns, strict=True)
    ]
    return "\n".join(aligned(cells, "  ", right=[not isinstance(column[1], str) for column in columns]))
