"""A search's closing summary."""

import shlex
import textwrap

from narxsearch.api.result import Result
from narxsearch.physics.description import parameter_lines
from narxsearch.report.summary import effort, front_table, remarks, score_table, text_table
from narxsearch.text import printable


def print_summary(result: Result) -> None:
    summary = result.summary
    print("", *effort(summary), sep="\n")
    for table in (front_table(summary), *(score_table(summary, target) for target in summary["targets"])):
        print(f"\n{text_table(table)}")
    if physics := parameter_lines(summary):
        print("", *map(printable, physics), sep="\n")
    print("", *(textwrap.fill(remark, 110) for remark in remarks(summary)), sep="\n")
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
