"""What became of each line of a source."""

import numpy as np

# A duplicate repeats the header or another row's time. "Left out" are other tables, other series and dropped rows.
LINE_KINDS = ("data", "header", "comment", "footer", "duplicate", "blank", "left out")


class Account:
    """One kind for each line, so that the counts always sum to the source's lines. They are numbered from `first`."""

    def __init__(self, lines: int, kind: str, first: int = 1) -> None:
        self._kinds, self._first = np.full(lines, LINE_KINDS.index(kind), dtype=np.int8), first

    def enter(self, lines: np.ndarray, kind: str) -> None:
        self._kinds[lines - self._first] = LINE_KINDS.index(kind)

    def counts(self) -> dict[str, int]:
        counts = {kind: int(np.count_nonzero(self._kinds == code)) for code, kind in enumerate(LINE_KINDS)}
        return {kind: count for kind, count in counts.items() if count}
