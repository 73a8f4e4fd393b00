"""For any ids, order of rows and layout, what is written is what is read, and every line is accounted for."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from narxsearch.reading.panel import read_panel

IDS = [
    *("#12", "# 7", "#", "% off", "%", "//host", "```", "Total", "total", "Grand total", "Sum", "mean", "Max", "count"),
    *("NA", "null", "None", "-", "?", "#N/A", "month", "Year", "date", "time", "y", "units", "kW", "[a]", "sep=;"),
    *("000", "0", "007", "7", "1e3", "1.10", "1.1", "-5", "2019", "A", "a", "b c", "a,b", "a;b", "a|b", 'a"b', "Größe"),
    *("店", "=1+1", "<b>", "yes", "on", "Jan", "Mar-1", "2024Q1", "12:30", "Subtotal", "---", "(3)"),
]
CLOCKS = {
    "days": lambda rows: pd.date_range("2024-01-01", periods=rows).strftime("%Y-%m-%d"),
    "hours": lambda rows: pd.date_range("2024-01-13", periods=rows, freq="h").strftime("%d.%m.%Y %H:%M"),
    "months": lambda rows: pd.date_range("2020-06-01", periods=rows, freq="MS").strftime("%Y-%m"),
    "weeks": lambda rows: pd.date_range("2020-11-02", periods=rows, freq="7D").strftime("%G-W%V"),
    "years": lambda rows: pd.RangeIndex(1990, 1990 + rows).astype(str),
}


def made_series(random):
    """Each id's first step and its values."""
    ids = random.choice(IDS, random.integers(2, 6), replace=False).tolist()
    starts = [0, *random.integers(0, 4, len(ids) - 1)]
    return {
        key: (start, random.normal(50, 40, random.integers(12, 20)).round(2).tolist())
        for key, start in zip(ids, starts, strict=True)
    }


def laid_out(series, layout, clock, random):
    """The header, the rows, and the name of the ids."""
    times = list(CLOCKS[clock](max(start + len(values) for start, values in series.values())))
    padded = {key: ([""] * start + values + [""] * len(times))[: len(times)] for key, (start, values) in series.items()}
    time = "year" if clock == "years" else "date"
    if layout == "across":
        return ["item", *times], [[key, *values] for key, values in padded.items()]
    rows = [[key, *cell] for key, values in padded.items() for cell in zip(times, values, strict=True) if cell[1] != ""]
    order = random.choice(["by id", "by time", "newest first", "shuffled"])
    if order != "by id":
        rows.sort(key=lambda row: random.random() if order == "shuffled" else times.index(row[1]))
    columns = [0, 1, 2] if layout == "long" else random.permutation(3)
    rows = [[row[at] for at in columns] for row in [["item", time, "value"], *rows[:: -1 if "first" in order else 1]]]
    return rows[0], rows[1:]


def written(path, header, rows, random):
    """Write the table as text or as a workbook, with any of the usual lines about it. Return the lines of each kind."""
    titles = [["Monthly report"], []] * random.integers(2)
    footer = [[], ["Source: own figures"]] * random.integers(2)
    counts = {"data": len(rows), "header": 1 + len(titles) // 2, "footer": len(footer) // 2}
    counts["blank"] = (len(titles) + len(footer)) // 2
    if random.random() < 0.1:
        book = openpyxl.Workbook()
        for row in [*titles, header, *rows, *footer]:
            book.active.append(row)
        for cell in (cell for row in book.active for cell in row if isinstance(cell.value, str)):
            cell.data_type = "s"
        book.save(path)
        return counts
    counts |= {"comment": int(random.integers(2)), "duplicate": int(random.integers(2) and len(header) == 3)}
    text, middle = io.StringIO(), len(rows) // 2
    quoting = csv.QUOTE_ALL if random.random() < 0.2 else csv.QUOTE_MINIMAL
    writer = csv.writer(text, delimiter=random.choice(list(",;\t|")), quoting=quoting)
    writer.writerows([*titles, header, *rows[:middle]])
    text.write("# checked on 3 May\r\n" * counts["comment"])
    writer.writerows([header] * counts["duplicate"] + rows[middle:] + footer)
    path.write_bytes(text.getvalue().encode(random.choice(["utf-8", "utf-8-sig", "utf-16"])))
    return counts


@pytest.mark.parametrize("seed", range(60))
def test_what_is_written_is_read(seed, tmp_path):
    random = np.random.default_rng(seed)
    series, clock = made_series(random), random.choice(list(CLOCKS))
    header, rows = laid_out(series, random.choice(["long", "long", "any order", "across"]), clock, random)
    counts = written(tmp_path / "table", header, rows, random)
    panel = read_panel(tmp_path / "table", ids="item")
    values = np.split(panel.table.numbers("value"), panel.offsets[1:-1])
    found = zip(panel.ids["item"], panel.positions[panel.offsets[:-1]], values, strict=True)
    assert {key: (start, part.tolist()) for key, start, part in found} == series
    assert panel.table.lines == {kind: count for kind, count in counts.items() if count}
