"""The shape of a table's rows, by which data is told from headers, comments and footers."""

import re
from collections import Counter
from collections.abc import Sequence

from narxsearch.reading.names import folded
from narxsearch.reading.vocabulary import ID_WORDS, cell_kind, name_words, period_labels, time_part

VALUED = ("number", "date")


class Profile:
    """What kind of cell each column of the table holds, judged from a sample of rows."""

    def __init__(self, sample: list[list[str]], missing: Sequence[str], ids: Sequence[str]) -> None:
        self.missing = {folded(word) for word in missing}
        valued = [row for row in sample if any(self.kind(cell) in VALUED for cell in row)]
        body = valued[len(valued) // 3 :] or sample[1:] or sample
        self.width = Counter(map(len, body)).most_common(1)[0][0]
        self.kinds = []
        for position in range(max(map(len, valued or body))):
            votes = Counter(self.kind(row[position]) for row in body if position < len(row))
            self.kinds.append(max(("gap", "date", "number", "text"), key=lambda k: 0 if k == "gap" else votes[k]))
        for position in self._id_columns(sample, ids):
            self.kinds[position] = "text"
        self.used = [position for position, kind in enumerate(self.kinds) if kind != "gap"]
        leads = Counter(row[0] for row in set(map(tuple, valued)))
        self.ids = {lead for lead, count in leads.items() if count > 1}  # they lead several different rows

    def _id_columns(self, sample: list[list[str]], ids: Sequence[str]) -> list[int]:
        """Where a header names ids, which may look like numbers, dates or gaps."""
        asked = {folded(part) for names in (*ids, "unique_id") for part in (names, *names.split(","))}
        for row in sample:
            if len(row) >= self.width and (period_labels(row) or not any(self.kind(cell) in VALUED for cell in row)):
                found = [at for at, name in enumerate(row[: len(self.kinds)]) if folded(name) in asked]
                return found or [0] * (not ID_WORDS.isdisjoint(name_words(row[0])) and "date" in self.kinds[1:])
        return []

    def kind(self, cell: str) -> str:
        return "gap" if self.missing and folded(cell) in self.missing else cell_kind(cell)

    def votes(self, row: list[str]) -> tuple[int, int]:
        """How many cells fit their column of numbers or dates, and how many do not."""
        pairs = [(self.kind(cell), kind) for cell, kind in zip(row, self.kinds, strict=False) if kind != "text"]
        fits = sum(found in VALUED and kind != "gap" for found, kind in pairs)
        return fits, sum(found == "text" and kind != "gap" for found, kind in pairs)

    def is_data(self, row: list[str]) -> bool:
        fits, misfits = self.votes(row)
        return fits > 0 and misfits == 0 and not self.is_labelled(row)

    def is_labelled(self, row: list[str]) -> bool:
        """Whether words stand where the date should, or the row is led by a name for time."""
        dates = [cell for cell, kind in zip(row, self.kinds, strict=False) if kind == "date"]
        if any(self.kind(cell) == "date" for cell in dates):
            return False
        wordy = bool(dates) and self.kind(dates[0]) == "text" and sum(map(str.isdigit, dates[0])) < 5
        lead = row[0] if row and row[0] not in self.ids else ""
        return wordy or (len(lead) > 3 and time_part(lead) is not None and lead.isalpha())

    def is_words(self, row: list[str]) -> bool:
        fits, misfits = self.votes(row)
        spoilt = any(re.search(r"(^|\s)-?\d+[.,]\d+(\s|$)", cell) for cell in row)  # as in "about 2.5"
        return self.is_labelled(row) or (misfits > 0 and fits == 0 and not spoilt)

    def could_head(self, row: list[str]) -> bool:
        named = [position for position in self.used if position < len(row) and row[position]]
        return 2 * len(named) >= len(self.used) and (len(self.used) < 2 or named != self.used[:1])
