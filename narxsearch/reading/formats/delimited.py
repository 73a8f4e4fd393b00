"""Text to rows of cells: comments, the separator and quotes."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.limits import MAX_CELLS, MAX_LINE_BYTES, MAX_PREAMBLE_LINES, MAX_ROWS
from narxsearch.reading.account import Account
from narxsearch.reading.cells import check_size, distinct, mask, matching
from narxsearch.reading.formats.profile import Profile
from narxsearch.reading.options import ReadOptions, Wanted
from narxsearch.reading.vocabulary import SHEET_ERROR, cell_kind, period_labels
from narxsearch.text import counted

WHITE_SPACE = " "
ONE_COLUMN = "\x1f"  # a separator that no file uses
# Each with a head start, since a cell may well hold a space or a comma but seldom one of the others.
_SEPARATORS = {"\t": 0.15, ";": 0.15, "|": 0.15, ",": 0.1, WHITE_SPACE: 0.0, ONE_COLUMN: 0.0}
_CHUNK = 20_000
_MEASURE = re.compile(r"-?\d[\d.,]* [^\W\d]{1,4}")  # as in 950 W


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of any length. A blank line has no cells, which differs from a row of empty cells."""

    cells: pa.Array  # every row's, end to end
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    account: Account
    separator: str | None = None
    comments: tuple[tuple[int, str], ...] = ()  # those near the top, with their line numbers
    continued: tuple[np.ndarray, ...] = ()  # the further lines of quoted cells, and the lines that their rows start on

    @classmethod
    def of(cls, rows: pa.Array, lines: np.ndarray, **details: Any) -> "Rows":
        offsets = rows.offsets.to_numpy()
        details.setdefault("account", Account(len(lines), "blank"))
        return cls(pc.utf8_trim_whitespace(rows.values), offsets[:-1], np.diff(offsets), lines, **details)

    def part(self, start: int, stop: int) -> "Rows":
        return replace(
            self, starts=self.starts[start:stop], widths=self.widths[start:stop], lines=self.lines[start:stop]
        )

    def enter(self, rows: np.ndarray, kind: str) -> None:
        self.account.enter(self.lines[rows], kind)
        if self.continued:
            self.account.enter(self.continued[0][np.isin(self.continued[1], self.lines[rows])], kind)

    def row(self, index: int) -> list[str]:
        """One row's cells, less the empty ones at its end."""
        return _stripped(self.cells.slice(self.starts[index], self.widths[index]).to_pylist())

    def column(self, position: int, rows: np.ndarray) -> pa.Array:
        absent = self.widths[rows] <= position
        return self.cells.take(pa.array(self.starts[rows] + position, mask=absent)).fill_null("")


def split_lines(text: bytes) -> pa.Array:
    if text.count(b"\n") > MAX_ROWS + MAX_PREAMBLE_LINES:
        check_size(text.count(b"\n"), 1)
    ends = pa.py_buffer(np.array([0, len(text) - text.endswith(b"\n")], dtype=np.int32))
    return pc.split_pattern(pa.StringArray.from_buffers(1, ends, pa.py_buffer(text)), "\n").values


def split_text(text: bytes, options: ReadOptions, wanted: Wanted, notes: list[str]) -> Rows:
    lines = split_lines(text)
    lengths = pc.binary_length(lines).to_numpy()
    if lengths.max() > MAX_LINE_BYTES:
        raise InputError(f"line {lengths.argmax() + 1} is longer than the limit of {MAX_LINE_BYTES:,} bytes")
    if re.match(rb"\s*(<[!?a-zA-Z][^\n]*>|\{\s*\"|\[\s*[\[{]|%PDF)", text[:1000]):
        raise InputError("it holds HTML, XML, JSON or PDF, not a table; save it as CSV")

    spaces = matching(lines, " +") | (lengths == 0)
    marked = matching(lines, r" *(?:#|%|//|```).*|\"?sep=.\"?[,;]*")
    suspects = np.flatnonzero(marked)
    marked[suspects] = ~matching(lines.take(suspects), rf" *(?:{SHEET_ERROR}|#+[,;\t|]).*")
    plain = np.flatnonzero(~marked & ~spaces)
    if not len(plain):
        raise InputError("it is empty" + " but for comments; a table needs a header that is none" * bool(marked.any()))
    # Where the ids start as comments do, the other lines may be too few to show the table.
    late = suspects[suspects > plain[0]]
    late = late[matching(lines.take(late), r".*[,;\t|].*\d.*|\S\S+ .*\d")]
    few = matching(lines.take(plain[:1000]), r".*\d.*").sum() < min(2, len(late))
    sample = lines.take(sample_rows(np.union1d(plain, late) if few else plain, lengths)).to_pylist()
    separator = _find_separator(sample, options.decimal)
    if marked.any():
        profile = Profile([_stripped(split_line(line, separator)) for line in sample], options.missing, wanted.ids)
        marked[_shaped_as_data(lines, np.flatnonzero(marked), plain, separator, profile)] = False
    account = Account(len(lines), "blank")
    account.enter(np.flatnonzero(marked) + 1, "comment")
    if len(amid := np.flatnonzero(marked[plain[0] : plain[-1]])):
        notes.append(f"skipped {counted(len(amid), 'comment')} (first: line {plain[0] + amid[0] + 1})")
    top = np.flatnonzero(marked[:MAX_PREAMBLE_LINES])
    comments = tuple(zip((top + 1).tolist(), lines.take(top).to_pylist(), strict=True))
    skipped = marked | (spaces & (lengths > 0))
    numbers = np.flatnonzero(~skipped) + 1
    if skipped.any():
        lines, lengths = lines.filter(~skipped), lengths[~skipped]

    if separator == WHITE_SPACE:
        lines = pc.ascii_trim_whitespace(lines)
    cell_count = pc.sum(pc.count_substring_regex(lines, r"\S+")).as_py() if separator == WHITE_SPACE else None
    if (cell_count or text.count(separator.encode()) + len(lines)) > MAX_CELLS + MAX_PREAMBLE_LINES:
        raise InputError(f"it has more cells than the limit of {MAX_CELLS:,}")
    continued: tuple[np.ndarray, ...] = ()
    if b'"' in text:
        cells, firsts = _split_quoted(lines, separator, numbers)
        if len(firsts) < len(numbers):
            further = np.delete(np.arange(len(numbers)), firsts)
            continued = numbers[further], numbers[firsts[np.searchsorted(firsts, further) - 1]]
        numbers, lengths = numbers[firsts], lengths[firsts]
    else:
        cells = pc.ascii_split_whitespace(lines) if separator == WHITE_SPACE else pc.split_pattern(lines, separator)
    if separator == ONE_COLUMN and any(line.startswith('"') and "," in line for line in sample[1:]):
        separator = ","  # only a writer of comma-separated files needs these quotes
    del lines
    rows = Rows.of(cells, numbers, account=account, separator=separator, comments=comments, continued=continued)
    rows.widths[lengths == 0] = 0
    return rows


def _shaped_as_data(
    lines: pa.Array, marked: np.ndarray, plain: np.ndarray, separator: str, profile: Profile
) -> np.ndarray:
    """Those of the lines `marked` as comments that are rows of the table, under an id such as `#12` or `% off`."""
    header: list[str] = []
    for at in plain[:MAX_PREAMBLE_LINES].tolist():
        row = split_line(lines[at].as_py(), separator)
        if (profile.votes(row)[0] and not period_labels(row)) or (header and (marked < at).any()):
            break
        if len(row) >= profile.width and profile.could_head(row):
            header, marked = row, marked[marked > at]
    # In a column of times or measurements, the mark takes the row out of use.
    if not len(marked) or not (profile.kinds[:1] == ["text"] or profile.kinds[:2] == ["number", "date"]):
        return marked[:0]
    which, shapes = distinct(pc.replace_substring_regex(lines.take(marked), r"\d", "1"))
    rows = [split_line(shape, separator) if shape.count('"') % 2 == 0 else [""] for shape in shapes]
    widths = (profile.width, len(profile.kinds), len(header))
    ids = {row[0] for row in rows if min(widths[:2]) <= len(row) <= max(widths) and profile.is_data(["", *row[1:]])}
    ids -= {"#", "%", "//"} if separator == WHITE_SPACE else set()
    return marked[np.array([row[0] in ids and len(row) > 1 for row in rows])[which]]


def sample_rows(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The first rows and some from all over, so that a long preamble cannot outvote the table."""
    count = int(np.clip(50_000 // max(1, sizes.max()), 4, 60))
    spread = np.linspace(0, len(rows) - 1, 2 * count).astype(int)
    return rows[np.union1d(np.arange(min(count, len(rows))), spread)]


def split_line(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_reader([line], separator), [])]
    except csv.Error:
        return [line]


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == WHITE_SPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _stripped(cells: list[str]) -> list[str]:
    return cells[: max((position + 1 for position, cell in enumerate(cells) if cell), default=0)]


def _find_separator(sample: list[str], decimal: str | None) -> str:
    scores = {separator: lead + _fitness(sample, separator) for separator, lead in _SEPARATORS.items()}
    if decimal == "comma":
        scores[","] -= 0.4
    return max(scores, key=lambda separator: scores[separator])


def _fitness(sample: list[str], separator: str) -> float:
    """High where the separator cuts rows of one length, into numbers and dates, under a header of that length."""
    if separator not in (ONE_COLUMN, WHITE_SPACE) and not any(separator in line for line in sample):
        return -1
    rows = [split_line(line, separator) for line in sample]
    measure = _MEASURE.fullmatch if separator not in (ONE_COLUMN, WHITE_SPACE) else lambda _: None
    valued = [sum(len(cell) for cell in row if cell_kind(cell) != "text" or measure(cell)) for row in rows]
    body = [index for index, size in enumerate(valued) if size] or list(range(len(rows)))
    width, count = Counter(len(rows[index]) for index in body).most_common(1)[0]
    if width == 1 and separator != ONE_COLUMN and len(rows[0]) == 1:
        return -1
    first = next(index for index in body if len(rows[index]) == width)
    above = rows[first - 1] if first else rows[first]
    unheaded = len(above) != width and len(_stripped(above)) != len(_stripped(rows[first]))
    # No one pads whole numbers with zeros on some rows only: 3,05 is one number.
    padded = separator == "," and width == 2 and not first and any(re.fullmatch(r"-?\d+,0\d+", s) for s in sample)
    uncut = separator == ONE_COLUMN and first > 0 and re.search(r"\w,\w", sample[first - 1]) is not None
    share = sum(valued[index] / max(1, sum(map(len, rows[index]))) for index in body) / max(1, len(rows) - 1)
    return share + 0.5 * count / len(body) - 0.2 * (unheaded or padded or uncut)


def _split_quoted(lines: pa.Array, separator: str, numbers: np.ndarray) -> tuple[pa.Array, np.ndarray]:
    """The rows, and the line that each starts on: a quoted cell may hold line ends."""

    def texts() -> Iterator[str]:
        for start in range(0, len(lines), _CHUNK):
            yield from (line + "\n" for line in lines.slice(start, _CHUNK).to_pylist())
        yield "\n"  # swallowed only by a quote that is still open

    def records() -> Iterator[list[str]]:
        reader = _reader(texts(), separator)
        for record in reader:
            ends.append(reader.line_num)
            yield record

    source, chunks, ends = records(), [], array("q", [0])
    try:
        while chunk := list(islice(source, _CHUNK)):
            chunks.append(pa.array(chunk, pa.list_(pa.string())))
    except csv.Error as error:
        raise InputError(f"line {numbers[ends[-1]]} has a quote that is never closed, or a huge cell") from error
    firsts, spans = np.array(ends[:-1]), np.diff(ends)
    if spans[-1] > 1:
        raise InputError(f"line {numbers[firsts[-1]]} has a quote that is never closed")
    rows = pa.concat_arrays(chunks)[:-1]
    for row in np.flatnonzero(spans > 1)[:100]:
        # Two stray quotes would otherwise fold the rows between them into one cell.
        inner = lines.slice(firsts[row], spans[row])
        if (
            len(rows[row]) > 1
            and mask(pc.greater_equal(pc.count_substring(inner, separator), len(rows[row]) - 1)).all()
        ):
            raise InputError(f"line {numbers[firsts[row]]} has a quote that is not closed on that line")
    return rows, firsts[:-1]
