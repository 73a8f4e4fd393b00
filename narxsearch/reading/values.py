"""Cells to numbers, yes/no or words."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.limits import MAX_LEVELS
from narxsearch.reading.cells import Cells, RawTable, distinct, is_text, mask, matching
from narxsearch.reading.names import folded, shown
from narxsearch.reading.options import DECIMAL_MARKS, UNREADABLE, ReadOptions
from narxsearch.reading.table import Column
from narxsearch.reading.vocabulary import CURRENCY, MISSING, NO, YES

_PLAIN = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity)"
_GROUPED = {  # by the decimal mark; commas may also group in the Indian way, 12,34,567
    ".": r"[+-]?(?:[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?",
    ",": r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?",
}
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_REWRITES = (  # what calls for it, the pattern, and its replacement
    ("[−–]", "[−–]", "-"),
    (CURRENCY, rf" ?(?:{CURRENCY}) ?", ""),
    ('^="', '^="(.*)"$', r"\1"),
    (r"^\(", r"^\((.*)\)$", r"-\1"),
    ("-$", r"^([\d.,]+)-$", r"-\1"),
    ("^[+-] ", "^([+-]) ", r"\1"),
    (r"\d[dD][+-]\d", r"[dD]([+-]\d+)$", r"e\1"),
)
_PREFIXES = {"": 1, "n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_PREFIXES |= {"T": 1e12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}
_SHORT_COUNTS = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "Bil": 1e9}
_NAMED_CELLS = 20  # of a column's corrupt ones
_USUAL_SENTINELS = re.compile(r"-?9{3,}(\.9+)?|-?99\.9+|-99|-?3276[78]|65535|-?8{4,}|-?[\d.]+e\+[23]\d")


@dataclass(frozen=True, eq=False)
class _Numerals:
    """A text column with its gaps found and its signs, spaces and units removed."""

    cells: pa.Array
    gaps: np.ndarray
    marks: frozenset[str]  # the decimal marks that its cells prove


class ValueReader:
    """Reads the columns of one table, which share their marks for gaps and decimals."""

    def __init__(self, raw: RawTable, options: ReadOptions) -> None:
        self.raw, self.options = raw, options
        self._columns: dict[str, Column] = {}

    def column(self, name: str) -> Column:
        if name not in self._columns:
            self._columns[name] = self._read(name)
        return self._columns[name]

    def _read(self, name: str) -> Column:
        cells = self.raw.columns[name]
        if isinstance(cells, pd.DatetimeIndex):
            cells = pa.array(cells.astype(str), pa.string()).fill_null("")
            return self._words(name, cells, gap_cells(cells, ()))
        if not is_text(cells):
            return self._finite(name, cells)
        if (plain := self._plain_floats(cells)) is not None:
            return self._finite(name, plain)
        numerals, scales = _numerals(cells, self.options.missing), None
        if self.options.current and (prefixed := _without_prefixes(cells, numerals.gaps)):
            numerals, scales = _numerals(prefixed[0], self.options.missing), prefixed[1]
            self.raw.notes.append(f"read {shown(name)} in {prefixed[2] or 'ones'}")
        try:
            values = _floats(numerals, self._decimal_mark(name, numerals))
            values = values if scales is None else _scaled(values, scales)
        except InputError as error:
            return Column(np.where(numerals.gaps, np.nan, 0.0), problem=str(error))
        stray = np.isnan(values) & ~numerals.gaps
        # "None" is a value like any other in a column of words.
        if not stray.any() and not (numerals.gaps.all() and matching(cells, "none").any()):
            return self._finite(name, values)
        words, numbers = pc.count_distinct(cells.filter(stray)).as_py(), len(np.unique(values[~np.isnan(values)]))
        mostly_words = stray.sum() > np.isfinite(values).sum()
        if numbers == 0 or (numbers <= words and (mostly_words or numbers == 1 < words)):
            kept = matching(cells, "none") & ("none" not in map(folded, self.options.missing))
            return self._words(name, cells, numerals.gaps & ~kept)
        return self._finite(name, values, stray)

    def _finite(self, name: str, values: np.ndarray, stray: np.ndarray | bool = False) -> Column:
        """A column of numbers, less the marks for gaps. Infinities and the `stray` cells make it corrupt."""
        for word in self.options.missing:
            try:
                number = float(word.replace(",", ".").replace("−", "-"))
            except ValueError:
                continue
            with np.errstate(over="ignore"):
                values = np.where((values == number) | (values == np.float32(number)), np.nan, values)
        rows = np.flatnonzero(np.isinf(values) | stray)
        if not len(rows):
            return Column(values)
        cells = self.raw.columns[name]
        texts = [str(cells[row]) for row in rows[:_NAMED_CELLS]]
        places = ", ".join(f"{shown(text)} in {self.raw.place(row)}" for text, row in zip(texts, rows, strict=False))
        places += f" and {len(rows) - len(texts):,} more" * (len(rows) > len(texts))
        corrupt = f"column {shown(name)} has {places}"
        values = np.where(np.isinf(values), np.nan, values)
        if self.options.skips_unreadable:
            self.raw.notes.append(f"left gaps where {corrupt}")
            return Column(values)
        fix = f"--missing {UNREADABLE} makes every such cell a gap"
        if all(re.fullmatch(r"[-+\d.,]+", text) for text in texts):
            fix = f"--decimal sets the decimal mark, or {fix}"
        problem = f"{corrupt}, {'each of ' * (len(rows) > 1)}which is not a number; {fix}"
        return Column(values, problem=problem, corrupt=corrupt, corrupt_rows=rows)

    def _words(self, name: str, cells: pa.Array, gaps: np.ndarray) -> Column:
        which, texts = distinct(cells.filter(~gaps))
        values = np.full(len(cells), np.nan)
        if len(texts) <= 8 * MAX_LEVELS:
            spellings = {folded(text): text for text in reversed(texts)}
            if spellings.keys() <= YES | NO:
                values[~gaps] = np.array([folded(text) in YES for text in texts], dtype=float)[which]
                no, yes = (next((spellings[key] for key in spellings if key in side), "") for side in (NO, YES))
                return Column(values, yes_no=(no, yes))
            keys = sorted(spellings)
            which, texts = np.array([keys.index(folded(text)) for text in texts])[which], [spellings[k] for k in keys]
        values[~gaps] = which
        row = gaps.argmin()
        problem = f"column {shown(name)} holds text, not numbers: {shown(cells[row].as_py())} in {self.raw.place(row)}"
        if len(texts) > MAX_LEVELS:
            problem += f"; its {len(texts):,} values are too many for indicators (the limit is {MAX_LEVELS})"
        return Column(values, tuple(texts), problem, is_text=True)

    def _plain_floats(self, cells: pa.Array) -> np.ndarray | None:
        """The quick way, for a column of bare numbers whose first cells prove the decimal mark."""
        head = cells[:200]
        marks = [mark for mark in ".," if pc.any(pc.match_substring(head, mark)).as_py()]
        proven = matching(head, r"[+-]?\d*[.,]\d+(?:e.*)?") & ~matching(head, _EITHER)
        if len(marks) > 1 or self.options.decimal or (marks and not proven.any()):
            return None
        if marks != ["."] and pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".") if marks == [","] else cells
        try:
            return pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None

    def _decimal_mark(self, name: str, numerals: _Numerals) -> str:
        """From the flag, the column, the other columns or the separator, in that order."""
        if self.options.decimal:
            return DECIMAL_MARKS[self.options.decimal]
        if len(numerals.marks) == 2:
            commas, points = (pc.sum(pc.match_substring(numerals.cells, mark)).as_py() for mark in ",.")
            return "," if commas > points else "."
        if numerals.marks:
            return min(numerals.marks)
        doubtful = matching(numerals.cells, _EITHER)
        if not doubtful.any():
            return "."
        row = doubtful.argmax()
        example, separator = numerals.cells[row].as_py(), self.raw.separator
        written = "," if "," in example else "."
        texts = [cells for cells in self.raw.columns.values() if is_text(cells)]
        marks = set().union(*(_numerals(cells[:1000], self.options.missing).marks for cells in texts))
        if written == "." and (separator is None or (marks != {","} and separator != ";")):
            return "."
        if len(marks) == 1:
            return marks.pop()
        if separator == ",":
            self.raw.notes.append(f"read the comma in {example} as a thousands mark (--decimal comma if it is not)")
            return "."
        if separator == ";" and written == "," and (doubtful | numerals.gaps).all():
            return ","
        raise InputError(
            f"{example} in column {shown(name)}, {self.raw.place(row)}, may have a decimal or a thousands mark; "
            "give --decimal point or --decimal comma"
        )


def gap_cells(cells: Cells, missing: Sequence[str]) -> np.ndarray:
    gaps = matching(cells, MISSING)
    if missing:
        gaps |= mask(pc.is_in(pc.utf8_lower(cells), pa.array([_printable(word) for word in missing])))
    return gaps


def _printable(word: str) -> str:
    return word.strip().lower().encode(errors="replace").decode()


def _numerals(cells: pa.Array, missing: Sequence[str]) -> _Numerals:
    gaps = gap_cells(cells, missing)
    if not (gaps | matching(cells, r"[+-]?[\d.,]+(?:e[+-]?\d+)?")).all():
        cells = _bare(cells, gaps)
    marked = cells.filter(~gaps & ~matching(cells, rf"{_EITHER}|[+-]?\d*"))
    proofs = {mark: rf"[+-]?\d*[{mark}]\d*(?:e[+-]?\d+)?|{grouped}" for mark, grouped in _GROUPED.items()}
    return _Numerals(cells, gaps, frozenset(mark for mark, proof in proofs.items() if matching(marked, proof).any()))


def _bare(cells: pa.Array, gaps: np.ndarray) -> pa.Array:
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.utf8_normalize(cells, "NFKC")
    # A unit is dropped only where every number has the same one: 900 K and 1.2 M are not 900 and 1.2.
    unit = re.fullmatch(r"[-+]?[\d.,]+( ?[^\W\d][\w/]*| ?°[CF]?)", cells[gaps.argmin()].as_py())
    if unit and (gaps | mask(pc.ends_with(cells, unit[1]))).all():
        cells = pc.replace_substring(cells, unit[1], "")
    for sign, pattern, replacement in _REWRITES:
        if pc.any(pc.match_substring_regex(cells, sign)).as_py():
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    spaced = matching(cells, r"[+-]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?")
    return pc.if_else(spaced, pc.replace_substring_regex(cells, "[ '’]", ""), cells) if spaced.any() else cells


def _without_prefixes(cells: pa.Array, gaps: np.ndarray) -> tuple[pa.Array, np.ndarray, str] | None:
    """For one unit under several prefixes, as in 950 W and 1.16 kW: the bare numbers, their factors, and the unit."""
    pattern = r"^(?P<number>[-+]?\d[\d.,]*)\pZ?(?P<unit>(?:[\pL°][\pL/²³]*)?)$"
    head = matching(cells[:200], pattern)[~gaps[:200]]
    if head.sum() <= 0.8 * len(head) or not pc.any(pc.match_substring_regex(cells, r"\pL$")).as_py():
        return None
    parts = pc.extract_regex(cells, pattern)
    which, units = distinct(parts.field("unit"))
    fits = mask(parts.is_valid()) & ~gaps
    used = [units[at] for at in np.unique(which[fits])]
    if len(used) < 2 or len(cells.filter(fits).unique()) < min(fits.sum(), 8):  # few values are labels: 5K, 10K, 1M
        return None
    for base in (min(used, key=len)[cut:].replace("iB", "B") for cut in range(3)):
        known = {prefix + base: scale for prefix, scale in (_PREFIXES if base else _SHORT_COUNTS).items()}
        if known.keys() >= set(used) and (base or matching(parts.field("unit"), ".+").sum() > max(2, fits.sum() / 50)):
            scales = np.array([known.get(unit, 1) for unit in units], dtype=float)[which]
            return pc.if_else(fits, parts.field("number"), cells), scales, base
    return None


def _scaled(values: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The products to 15 digits, so that 1.16 kW is 1160 W and not a hair less."""
    values = values * scales
    shift = 10.0 ** np.clip(14 - np.floor(np.log10(np.abs(values))), 0, 22)
    return np.rint(values * shift) / shift


def _floats(numerals: _Numerals, decimal_mark: str) -> np.ndarray:
    """NaN for gaps and for whatever is not a number. Arrow's conversion is correctly rounded."""
    cells, thousands = numerals.cells, "." if decimal_mark == "," else ","
    readable = ~numerals.gaps
    if (marked := mask(pc.match_substring(cells, thousands))).any():
        readable &= ~marked | matching(cells, _GROUPED[decimal_mark])
        cells = pc.replace_substring(cells, thousands, "")
    if decimal_mark == ",":
        cells = pc.replace_substring(cells, ",", ".")
    readable &= matching(cells, _PLAIN)
    values = np.full(len(cells), np.nan)
    values[readable] = pc.ascii_ltrim(cells.filter(readable), "+").cast(pa.float64()).to_numpy()
    return values


def likely_sentinel(values: np.ndarray) -> str | None:
    """An extreme such as -999 that stands apart from the other values, as a logger's mark for "no reading" does."""
    known = values[np.isfinite(values)]
    for extreme in (known.min(), known.max()) if len(known) else ():
        rest = known[known != extreme]
        if len(rest) < 3:
            continue
        low, high = float(rest.min()), float(rest.max())
        distance = max(low - float(extreme), float(extreme) - high)
        text = f"{extreme:.7g}"
        if _USUAL_SENTINELS.fullmatch(text) and (distance > (high - low) / 2 or extreme < 0 <= low):
            return text
        repeated = extreme < 0 and extreme % 1 == 0 and len(known) - len(rest) > 2
        if repeated and distance > 2 * (high - low) and len(np.unique(rest[:1000])) > 20:
            return text
    return None
