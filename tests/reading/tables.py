"""Small ways to write a file and look at what was read."""

import tempfile
from pathlib import Path

import numpy as np

from narxsearch.reading.options import ReadOptions
from narxsearch.reading.reader import read_table
from narxsearch.series.columns import panel_of_one

MESSY = Path(__file__).parent / "messy"
REPORTED = Path(__file__).parent / "reported"
AWKWARD = Path(__file__).parents[1] / "awkward"
NAN = float("nan")


def read(content, *, values=(), clock=None, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options), values=values, clock=clock)


def series(times, header="time", **options):
    """A table whose column y counts the rows in the order they were written."""
    return read(f"{header};y\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times)), **options)


def extended(table, rows):
    return panel_of_one(table).extended(rows).table


def labels(table):
    return table.labels(np.arange(table.rows)).tolist()


def assert_columns(table, **expected):
    assert table.names == list(expected)
    for name, values in expected.items():
        np.testing.assert_array_equal(table.numbers(name), values)
