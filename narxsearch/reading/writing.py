"""CSV that is exact, and safe to open in a spreadsheet."""

import re
from functools import cache

import pandas as pd

FORMULA_START = re.compile(r"[\t\r]|[\s\"]*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A spreadsheet set to another separator starts a new cell after these, whatever the quotes say.
_INNER_FORMULA = re.compile(r"([;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def csv_text(frame: pd.DataFrame) -> str:
    """The frame without its index. Text that a spreadsheet would run gets a leading apostrophe."""
    safe = frame.set_axis(range(frame.shape[1]), axis=1)
    for position, column in list(safe.items()):
        if column.dtype.kind not in "biufmM":
            cells = column.astype(object)
            defuse = cache(_defused) if pd.api.types.infer_dtype(cells) == "string" else _defused  # Ids repeat.
            safe[position] = cells.map(defuse)
    header = [_defused(str(name)) for name in frame.columns]
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def _defused(cell: object) -> object:
    if pd.api.types.is_number(cell) or pd.isna(cell) is True or _NUMBER.fullmatch(str(cell)):
        return cell
    cell = str(cell)
    text = _INNER_FORMULA.sub(r"\1'", cell).replace("\r\n", "\n").replace("\r", "\n")
    return "'" + text if FORMULA_START.match(cell) else text
