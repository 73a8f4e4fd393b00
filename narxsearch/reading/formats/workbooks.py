"""A sheet of Excel or OpenDocument as rows of text, so that one search for the table serves sheets and text files."""

import io
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import islice, pairwise, zip_longest
from typing import Any
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from narxsearch.errors import InputError
from narxsearch.limits import MAX_COLUMNS
from narxsearch.reading.cells import check_bytes, check_cells, check_size
from narxsearch.reading.formats.delimited import Rows
from narxsearch.reading.names import matches, resolve_name, shown
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.vocabulary import cell_kind

Sheets = dict[str, Callable[[], Iterable[Sequence[Any]]]]


def sheet_rows(data: bytes, options: ReadOptions, notes: list[str], open_document: bool = False) -> Rows:
    sheets = _ods_sheets(data) if open_document else _xlsx_sheets(data) if data.startswith(b"PK") else _xls_sheets(data)
    name = _choose(sheets, options)
    if options.sheet is None and len(sheets) > 1:
        notes.append(f"read the sheet {shown(name)} of {len(sheets)} (--sheet names another)")
    mark = "," if options.decimal == "comma" else "."
    rows: list[list[str]] = []
    cells = 0
    for values in sheets[name]():
        width = len(values)
        while width and values[width - 1] is None:
            width -= 1
        cells += max(1, len(values))
        check_size(len(rows) + 1, max(width if width > MAX_COLUMNS else 1, cells // (len(rows) + 1)))
        rows.append([_text(value, mark) for value in values[:width]] or [""])
    while rows and rows[-1] == [""]:
        rows.pop()
    return Rows.of(pa.array(rows, pa.list_(pa.string())), np.arange(1, len(rows) + 1))


def _choose(sheets: Sheets, options: ReadOptions) -> str:
    names, wanted = list(sheets), options.sheet
    if wanted is not None:
        if not matches(wanted, names) and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        return resolve_name(wanted, names, "the workbook", "sheet")
    if not names:
        raise InputError("it has no sheets")
    # The first that holds a table, not a cover page, notes or a list of contents.
    counts, measured = {}, {}
    for name in names:
        top = [[_text(cell, ".") for cell in row[:50]] for row in islice(sheets[name](), 200)]
        counts[name] = sum(any(cell_kind(cell) == "number" for cell in row) for row in top)
        measured[name] = _measurements(top) if options.current else 0
        if counts[name] >= 8 and (measured[name] >= 100 or not options.current):
            break
    most = max(measured.values())
    tables = [name for name in measured if measured[name] > most / 10 and (counts[name] >= 8 or measured[name] == most)]
    return tables[0] if tables else max(counts, key=lambda name: counts[name])


def _measurements(rows: list[list[str]]) -> int:
    """How many cells hold dates or numbers, less the columns that only count, as a list of years or pages does."""
    total = 0
    for column in zip_longest(*rows, fillvalue=""):
        cells = [cell for cell in column if cell_kind(cell) in ("number", "date")]
        counting = sum(a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(cells))
        total += len(cells) * (counting <= 0.7 * len(cells))
    return total


def _text(value: object, decimal_mark: str) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal_mark)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    return "" if value is None else str(value)


def _xlsx_sheets(data: bytes) -> Sheets:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Sequence[Any]]:
        sheet.reset_dimensions()  # some writers state a wrong size
        return sheet.iter_rows(values_only=True)

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    visible_first = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    return {sheet.title: partial(rows, sheet) for sheet in visible_first}


def _xls_sheets(data: bytes) -> Sheets:
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return None if cell.ctype in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_ERROR) else cell.value

    def rows(name: str) -> Iterator[Sequence[Any]]:
        return ([value(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())

    book = xlrd.open_workbook(file_contents=data, on_demand=True, ragged_rows=True, logfile=io.StringIO())
    return {name: partial(rows, name) for name in book.sheet_names()}


def _ods_sheets(data: bytes) -> Sheets:
    from python_calamine import CalamineWorkbook

    def rows(name: str) -> Iterator[Sequence[Any]]:
        cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return ([None if cell == "" else cell for cell in row] for row in cells)

    _OdsSize().check(data)
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return {name: partial(rows, name) for name in book.sheet_names}


class _OdsSize:
    """Measures the sheets before they are built: a few bytes of OpenDocument can repeat a cell a billion times."""

    def __init__(self) -> None:
        self.row = self.column = self.width = self.height = self.cells = self.characters = 0
        self.row_repeats = self.repeats = 1

    def check(self, data: bytes) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.CharacterDataHandler = self._element, lambda text: self._text(len(text))
        with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as content:
            parser.ParseFile(content)

    def _element(self, tag: str, attributes: dict[str, str]) -> None:
        def count(name: str) -> int:
            return max(1, int(attributes.get(name, 1)))

        if tag == "table:table":
            self.cells += self.width * self.height
            self.row = self.width = self.height = 0
        elif tag == "table:table-row":
            self.row_repeats, self.column = count("table:number-rows-repeated"), 0
            self.row += self.row_repeats
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self.repeats = count("table:number-columns-repeated")
            self.column += self.repeats
            if any(name.startswith("office:") or name == "table:formula" for name in attributes):
                self._text(len(attributes.get("office:string-value", "")))
                self.width, self.height = max(self.width, self.column), self.row
                check_size(self.height, self.width)
                check_cells(self.cells + self.height * self.width)
        elif tag == "text:s":
            self._text(count("text:c"))

    def _text(self, length: int) -> None:
        self.characters += length * self.repeats * self.row_repeats
        check_bytes(self.characters)
