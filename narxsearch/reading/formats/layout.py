"""The parts of one table: titles, a header and units, the data, and a footer."""

import re
from itertools import pairwise, zip_longest

import numpy as np
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.limits import MAX_PREAMBLE_LINES
from narxsearch.reading.cells import Cells, RawTable, check_size, mask, matching, unique_names
from narxsearch.reading.formats.delimited import WHITE_SPACE, Rows, sample_rows, split_line
from narxsearch.reading.formats.profile import VALUED, Profile
from narxsearch.reading.names import folded, listed, matches, shown
from narxsearch.reading.options import UNREADABLE, ReadOptions, Wanted
from narxsearch.reading.vocabulary import DATE_WORDS, cell_kind, names_time, period_labels
from narxsearch.text import counted

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-=_:+]+|units?|°.?|deg.*|%|\w{1,3}[23²³]?/\w{1,3}[23²³]?|[yYmMdDhHsS:/. -]{5,}"
    r"|[kMGmµu]?(?:W|Wh|V|A|Pa|Hz|N|Nm|J|g|m|s|l|L|bar)|hPa|cm|K|C|h|min|sec|rpm|rad|ppm|psi|UTC|USD|EUR|[$€£]"
)
_UNIT_WORD = re.compile(
    r"(?:kilo|mega|milli|centi|micro|[kmµu])?(?:volt|amp(?:ere)?|watt|ohm|Ω|met(?:er|re)|lit(?:er|re)|gram|second|sec|"
    r"newton|pascal|joule|hertz|kelvin|bar|strain|mol)s?|celsius|fahrenheit|percent|pct|counts?|radians?|inch(?:es)?|"
    r"in|ft|feet|lbf?s?|mph|kn|db[am]?|lux|lx|ppb|[nµu]s|a\.?u\.?|none|n/a|1|[\w°%µ^*·.]{1,5}(?:/[\w°^*·.]{1,5})+|[cmk]?m\^?[23]",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|totaal|sum|summe|gesamt|mean|average|avg|min|max|count)\b", re.IGNORECASE)
_HEADER_ROWS = 4


def find_header(
    rows: Rows, filled: np.ndarray, wanted: Wanted, options: ReadOptions
) -> tuple[Profile, int | None, int]:
    """The rows' profile, the header's row if there is one, and the first row of data. Each row has `filled` cells."""
    occupied = np.flatnonzero(filled)
    if not len(occupied):
        raise InputError("it is empty")
    check_size(1, int(filled.max()))
    sample = [rows.row(index) for index in sample_rows(occupied, rows.widths * 8)]
    check_size(1, max(map(len, sample)))
    profile = Profile(sample, options.missing, wanted.ids)
    if options.current and (periods := _header_of_periods(rows, occupied, profile)) is not None:
        below = " ".join(rows.row(periods + 1)).strip()  # Eurostat names its ids in a row of their own
        start = periods + 1 + below.endswith(("(Labels)", "(Codes)"))
        return profile, periods, _with_units(rows, periods, start, sample, wanted)[1]
    header, start = _find_header(rows, occupied, profile, wanted)
    if header is not None and not options.legacy:
        header, start = _with_units(rows, header, start, sample, wanted)
    return profile, header, start


def table_of(rows: Rows, filled: np.ndarray, wanted: Wanted, options: ReadOptions) -> RawTable:
    """The one table in these rows."""
    notes: list[str] = []
    profile, header, start = find_header(rows, filled, wanted, options)
    occupied = np.flatnonzero(filled)
    names = rows.row(header) if header is not None else _commented_header(rows, start, profile, wanted)
    stop = _find_footer(rows, occupied[occupied >= start], profile, names) or len(filled)
    rows.enter(occupied[occupied < start], "header")
    rows.enter(occupied[occupied >= stop], "footer")
    if header is None and names:
        rows.account.enter(rows.lines[start : start + 1] - 1, "header")
    word = "row" if rows.separator is None else "line"
    if above := np.count_nonzero(occupied < start) - (header is not None):
        notes.append(f"skipped {counted(above, word)} above the data")
    if below := np.count_nonzero(occupied >= stop):
        notes.append(f"skipped {counted(below, word)} below the data, from {shown(' '.join(rows.row(stop)).strip())}")

    body = np.arange(start, stop)
    width = max(len(names), len(profile.kinds))
    if not (rows.widths if width == 1 else filled)[body].any():
        raise InputError("it has no rows of data")
    check_size(int(np.count_nonzero(filled[body])), width)
    body = _without_spacing(rows, body, filled, one_column=width == 1, notes=notes)
    check_size(len(body), width)
    rows.enter(body, "data")
    if header is not None:
        body = _without_repeated_header(rows, body, names, notes)
    names = _fit_names(rows, body, names, profile, int(rows.widths[header]) if header is not None else len(names))
    corrupt = _check_widths(rows, body[filled[body] > 0], filled, len(names), options.skips_unreadable, notes)

    columns: dict[str, Cells] = {}
    index = None
    for position, name in enumerate(unique_names(names)):
        cells = rows.column(position, body)
        if len(corrupt) and not (position == 0 and (profile.kinds[0] == "date" or names_time(name))):
            cells = pc.if_else(np.isin(body, corrupt), "", cells)
        if names[position] or pc.any(pc.not_equal(cells, "")).as_py():
            if not columns and not names[position] and any(names):
                index = name
            columns[name] = cells
    if not any(names):
        columns = {f"c{position + 1}": cells for position, cells in enumerate(columns.values())}
    return RawTable(columns, rows.lines[body], word, rows.separator, index, filled[body] == 0, notes, (), rows.account)


def _find_header(rows: Rows, occupied: np.ndarray, profile: Profile, wanted: Wanted) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of data."""
    top = occupied[:MAX_PREAMBLE_LINES].tolist()
    first = next((at for at in range(len(top)) if _starts_data(rows, top[at : at + 2], profile)), None)
    if first is None:
        return top[0], top[0] + 1
    if first == 0 and _numbers_columns(rows.row(top[0]), rows.row(top[:2][-1])):
        return top[first], top[first] + 1
    # Rows of gaps, and rows spoilt by a stray word, may stand between the header and the first clean row.
    start = first
    while start and _is_spoilt_data(rows.row(top[start - 1]), rows.row(top[max(0, start - 2)]), profile):
        start -= 1
    block = top[max(0, start - _HEADER_ROWS) : start]
    block = [row for at, row in enumerate(block) if block[-1] - row == len(block) - 1 - at]
    candidates = [row for row in block if profile.could_head(rows.row(row))]
    if candidates:
        keys = {folded(name) for name in wanted.names}
        return max(
            candidates, key=lambda row: (*_header_score(rows.row(row)[: max(profile.used, default=0) + 1], keys), row)
        ), block[-1] + 1
    for row in reversed(top[start:first]):
        if profile.votes(rows.row(row))[1]:
            return (row if profile.could_head(rows.row(row)) else None), row + 1
    return None, top[start]


def _header_of_periods(rows: Rows, occupied: np.ndarray, profile: Profile) -> int | None:
    """A header of years or dates, which would pass for data. No row above it fills half of the table's width."""
    for index, below in pairwise(occupied[:MAX_PREAMBLE_LINES].tolist()):
        periods = period_labels(row := rows.row(index))
        others = {cell_kind(cell) for cell in row if cell not in periods}
        if periods and others and others.isdisjoint(VALUED):
            return None if period_labels(rows.row(below)) else index
        if sum(map(bool, row)) > max(2, profile.width / 2):
            break
    return None


def _with_units(rows: Rows, header: int, start: int, sample: list[list[str]], wanted: Wanted) -> tuple[int, int]:
    """The header and the first row of data, where a row of units passed for either."""

    def units(row: list[str]) -> int:
        return sum(bool(_UNIT.fullmatch(cell) or _UNIT_WORD.fullmatch(cell)) for cell in row)

    names = rows.row(header)
    above = rows.row(header - 1) if header else []
    if len(above) == len(names) > 1 and all(cell_kind(cell) == "text" for cell in above):
        named = not set(map(folded, wanted.names)).isdisjoint(map(folded, names))
        if not named and len(set(above)) == len(above) and units(above) < len(names) / 2 <= units(names):
            header -= 1
    if start == header + 1 and start + 1 < len(rows.widths):
        first = [cell for cell in rows.row(start) if cell]
        # A row of dashes is a row of gaps in a file that marks its gaps so.
        marks = {cell for row in sample if row != rows.row(start) for cell in row}
        if units(first) == len(first) > 1 and set(first) != {"1"} and marks.isdisjoint(set(first) - {"1"}):
            start += 1
    return header, start


def _starts_data(rows: Rows, pair: list[int], profile: Profile) -> bool:
    row, after = rows.row(pair[0]), rows.row(pair[-1])
    set_apart = len(row) != len(after) or pair[-1] - pair[0] > 1
    return profile.is_data(row) and not (set_apart and profile.is_words(after) and profile.could_head(after))


def _is_spoilt_data(row: list[str], above: list[str], profile: Profile) -> bool:
    if not profile.is_words(row):
        return not _is_rule(row)
    numbered = profile.votes(row)[0] > 0 or (len(row) == 1 and re.fullmatch(r"[a-z]+ -?\d+", row[0]) is not None)
    headed = above != row and profile.votes(above)[0] == 0 and len(above) >= len(row) and profile.could_head(above)
    return numbered and headed and not names_time(row[0])


def _numbers_columns(row: list[str], below: list[str]) -> bool:
    """Whether this is the header 0, 1, 2 ... that pandas gives to columns without names."""
    names = row[1:] if not row[0] else row
    unlike_data = not row[0] or (len(names) > 2 and all("." in cell for cell in below))
    return unlike_data and names == [str(position) for position in range(len(names))]


def _is_rule(row: list[str]) -> bool:
    return all(re.fullmatch(r"[-=_:+]{3,}|", cell) for cell in row)


def _header_score(row: list[str], wanted: set[str]) -> tuple[int, ...]:
    names = {cell for cell in row if cell}
    units = sum(bool(_UNIT.fullmatch(name)) for name in names)
    timely = any(map(names_time, names)) + any(folded(name) in DATE_WORDS - {"ds"} for name in names)
    return len(wanted & set(map(folded, names))), 2 * units <= len(names), len(names), timely


def _commented_header(rows: Rows, start: int, profile: Profile, wanted: Wanted) -> list[str]:
    """Names in the comment just above the data, as NumPy writes them."""
    comment = dict(rows.comments).get(int(rows.lines[start]) - 1, "").strip()
    separator = rows.separator or ","
    prose = separator not in ",;|\t" and (not comment.startswith("#") or re.search(r"[,:=]", comment))
    names = split_line(comment, separator)
    if not any(matches(name, names[:1]) for name in wanted.names):  # or the mark is part of a name, as in "% off"
        names = split_line(comment.lstrip("#%/ "), separator)
    if prose or len(names) != profile.width or (len(names) == 1 and " " in names[0]):
        return []
    return names if all(cell_kind(name) == "text" for name in names) else []


def _find_footer(rows: Rows, body: np.ndarray, profile: Profile, names: list[str]) -> int | None:
    """The first of the last rows that hold words or totals. A row with an id and a time is data, whatever the id."""
    periods = period_labels(names)
    clocks = [
        position
        for position, (name, kind) in enumerate(zip_longest(names, profile.kinds, fillvalue=""))
        if kind == "date" or (kind == "number" and (names_time(name) or name in periods))
    ]
    stop, legend = None, False
    for index in body[:0:-1][:MAX_PREAMBLE_LINES].tolist():
        row = rows.row(index)
        label = next(cell for cell in row if cell)
        lead = row.index(label)
        if all(profile.kind(cell) == "gap" for cell in row):
            legend = True  # as in ": not available"; unless words after an empty row lead it, it is a row of gaps
            continue
        in_numbers = profile.kinds[lead : lead + 1] != ["text"]
        named = in_numbers and profile.kind(label) == "text" and lead <= min(profile.used, default=0)
        remark = not in_numbers and len(row) == 1 and profile.width > 1 and (clocks or not rows.row(index - 1))
        summary = _SUMMARY.match(label) and (in_numbers or clocks or label.lower().endswith("total"))
        if not (profile.is_words(row) or summary or remark or (named and not re.search(r"\d", label))):
            break
        if lead not in clocks and profile.votes(row)[0]:
            recurs = pc.sum(pc.equal(rows.column(lead, body), label)).as_py() > 1
            timed = any(profile.kind(row[position]) in VALUED for position in clocks if position < len(row))
            if (recurs or not in_numbers) and (timed if clocks else recurs):
                break
        if not legend or not rows.row(index - 1):
            stop, legend = index, False
    return stop


def _without_spacing(
    rows: Rows, body: np.ndarray, filled: np.ndarray, one_column: bool, notes: list[str]
) -> np.ndarray:
    """Leave out what is only layout. The empty rows that stay are gaps, unless the table has a clock."""
    written = rows.widths[body] > 0
    if not one_column:
        occupied = body[filled[body] > 0]
        inside = (body <= occupied[-1]) & written
        if dropped := np.count_nonzero(written & ~inside) + np.count_nonzero(~written & (body < occupied[-1])):
            notes.append(f"skipped {counted(dropped, 'empty row')}")
        return body[inside]
    kept = body[written]
    double_spaced = len(kept) > 2 and (np.diff(kept) > 1).all()
    return kept if double_spaced else np.arange(kept[0], kept[-1] + 1)


def _without_repeated_header(rows: Rows, body: np.ndarray, names: list[str], notes: list[str]) -> np.ndarray:
    repeats = body
    for position, name in list(enumerate(names))[:3]:
        repeats = repeats[mask(pc.equal(rows.column(position, repeats), name))]
    if not len(repeats) or len(repeats) == len(body) or all(cell_kind(name) != "text" for name in names[:3]):
        return body
    notes.append(f"skipped {counted(len(repeats), 'repeat')} of the header")
    rows.enter(repeats, "duplicate")
    return np.setdiff1d(body, repeats)


def _fit_names(rows: Rows, body: np.ndarray, names: list[str], profile: Profile, header_cells: int) -> list[str]:
    """One name, perhaps empty, for each column."""
    if not names:
        return [""] * max(len(profile.kinds), 1 if rows.separator == WHITE_SPACE else int(np.median(rows.widths[body])))
    if rows.separator is None:
        return names + [""] * (len(profile.kinds) - len(names))
    if profile.width == header_cells + 1:
        if rows.separator == WHITE_SPACE and profile.kinds[:2] == ["date", "date"]:
            return [names[0], f"{names[0]} of day", *names[1:]]
        labels = rows.column(0, body[:100])
        if matching(labels, r"\d+").all() and (np.diff(np.array(labels.to_pylist(), dtype=float)) == 1).all():
            return ["", *names]  # R writes no name above its row numbers
    if rows.separator == WHITE_SPACE and len(names) > profile.width:
        joined = re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(names))  # as in "time (s)"
        return joined if len(joined) == profile.width else names
    return names + [""] * (header_cells - len(names))


def _check_widths(
    rows: Rows, body: np.ndarray, filled: np.ndarray, width: int, skipping: bool, notes: list[str]
) -> np.ndarray:
    """The rows where a cell too many or too few may have moved the others. They are refused unless `skipping`."""
    long = body[rows.widths[body] > width]
    within = sum(mask(pc.not_equal(rows.column(position, long), "")).astype(int) for position in range(width))
    long, short = long[filled[long] > within], body[rows.widths[body] < width]
    if rows.separator is None:
        if len(long):
            notes.append(f"skipped cells to the right of the table in {counted(len(long), 'row')}")
        return long[:0]
    corrupt = np.union1d(long, short) if rows.separator == WHITE_SPACE else long
    if rows.separator != WHITE_SPACE and 0 < len(short) < len(body):
        notes.append(f"ended {counted(len(short), 'short line')} with gaps (first: line {rows.lines[short[0]]})")
    if not len(corrupt):
        return corrupt
    few = len(corrupt) <= max(1, len(body) / 5)
    if skipping and few:
        notes.append(f"left gaps for lines with the wrong number of cells: {listed(rows.lines[corrupt].tolist(), 20)}")
        return corrupt
    others = f" (also wrong: {listed(rows.lines[corrupt[1:]].tolist(), 20)})" * (len(corrupt) > 1)
    fix = f". --missing {UNREADABLE} makes gaps of every such line" * few
    if corrupt[0] in long:
        hint = "; a number with a comma needs quotes, or another separator" if rows.separator == "," else ""
        cells = counted(len(rows.row(long[0])), "cell")
        raise InputError(
            f"line {rows.lines[long[0]]} has {cells}, but the table has {counted(width, 'column')}{others}{hint}{fix}"
        )
    raise InputError(
        f"line {rows.lines[short[0]]} has {counted(rows.widths[short[0]], 'cell')} for {width} columns{others}, and "
        f"white space cannot show which is absent; write NaN for a gap, and no spaces in a name{fix}"
    )
