"""Several series stacked in one table: choosing one, and refusing to average them."""

import shlex
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.reading.cells import Cells, RawTable, is_text
from narxsearch.reading.names import folded, listed, matches, resolve_name, shown
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.table import Column
from narxsearch.reading.values import ValueReader
from narxsearch.reading.vocabulary import ID_WORDS, name_words, names_time, time_part


def own_ids(raw: RawTable) -> list[str]:
    """The columns that name a series without a flag: those of a .tsf file, or `unique_id` beside `ds`."""
    names = list(raw.columns)
    return [name for name in raw.ids if name in names] or (matches("unique_id", names) if matches("ds", names) else [])


def factorised(cells: Cells) -> tuple[np.ndarray, Any]:
    """Each cell's position among the distinct ones, in the order they first come, and those. A gap is a value too."""
    if not is_text(cells):
        return pd.factorize(cells, use_na_sentinel=False)
    encoded = cells.dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_numpy(zero_copy_only=False)


def only_series(raw: RawTable) -> RawTable:
    """The table without the ids that its format gave it, which must be those of one series."""
    names = [name for name in raw.ids if name in raw.columns]
    found = {name: [_label(value) for value in factorised(raw.columns[name])[1]] for name in names}
    if several := {name: ids for name, ids in found.items() if len(ids) > 1}:
        raise _stacked(several)
    return raw.without(*names)


def _stacked(ids: dict[str, list[str]]) -> InputError:
    example = shlex.quote(",".join(f"{name}={values[0]}" for name, values in ids.items()))
    told = "; ".join(f"column {shown(name)} ({listed(values, 5)})" for name, values in ids.items())
    return InputError(
        f"it stacks several series, told apart by {told}; choose one, as in --series {example}, "
        f"or take them all with --id {shlex.quote(','.join(ids))}"
    )


def choose_series(raw: RawTable, options: ReadOptions, optional: bool, keep_ids: bool = False) -> RawTable:
    """The rows that `--series COL=ID[,COL=ID]` names. `optional` lets a table without that column pass."""
    choices: list[str] = []
    for piece in (options.series or "").split(","):
        if "=" in piece or not choices:
            choices.append(piece)
        else:
            choices[-1] += "," + piece
    for choice in choices:
        name, equals, wanted = choice.partition("=")
        if not equals and (ids := own_ids(raw)):
            name, wanted = ids[0], choice
        elif not equals:
            raise InputError(f"--series takes a column and an id, as in site=north, not {shown(choice)}")
        if optional and not matches(name, list(raw.columns)):
            continue
        name = resolve_name(name, list(raw.columns), "the table")
        which, found = factorised(raw.columns[name])
        labels = [_label(value) for value in found]
        chosen = [at for at, label in enumerate(labels) if label == wanted]
        chosen = chosen or [at for at, label in enumerate(labels) if folded(label) == folded(wanted)]
        if not chosen and not (column := ValueReader(raw, options).column(name)).problem:
            chosen = list(set(which[column.values == pd.to_numeric(wanted, errors="coerce")]))
        if not chosen:
            raise InputError(f"column {shown(name)} has no id {shown(wanted)}. Its ids: {listed(labels)}")
        rows = np.flatnonzero(np.isin(which, chosen))
        raw.set_aside(rows, "left out")
        raw = raw.take(rows).without(None if keep_ids else name)
    return raw


def refuse_stacked(slots: np.ndarray, times: np.ndarray, columns: dict[str, Column], sure: bool = True) -> None:
    """Raise if the rows that share a slot in time look like different series, not repeats of one.

    Unless it is `sure` that the slots are times, only a plain id column is evidence enough.
    """
    frame = pd.DataFrame({position: column.values for position, column in enumerate(columns.values())})
    frame["slot"] = slots
    frame = frame[frame.duplicated("slot", keep=False)].drop_duplicates()
    groups = frame.groupby("slot")  # rows that only fill each other's gaps do not clash
    frame = frame[(groups.transform("max") > groups.transform("min")).any(axis=1)]
    if frame.empty or _is_clock_change(times[frame.index]):
        return
    clashes, shared = len(frame) - frame["slot"].nunique(), frame["slot"].nunique()
    widespread = shared > max(2, 0.3 * len(np.unique(slots))) or clashes > max(4, len(slots) / 2)
    deepest = int(frame["slot"].value_counts().iloc[0])
    candidates = []
    for position, (name, column) in enumerate(columns.items()):
        named = not ID_WORDS.isdisjoint(name_words(name))
        ids = frame[position].nunique()
        whole = not column.problem and not (column.values % 1 > 0).any()
        likely = (
            (named and (whole or column.is_text)) or (column.is_text and shared > 2) or (whole and widespread and sure)
        )
        if likely and len(columns) > 1 and 1 < ids <= (4 if named or column.is_text else 1) * deepest:
            candidates.append((not named, not column.is_text, -ids, position, name))
    keys: list[str | int] = ["slot"]
    chosen, left = {}, clashes
    for *_, position, name in sorted(candidates)[:20]:
        remaining = int(frame.duplicated([*keys, position]).sum())
        if left > 0.1 * clashes and remaining < 0.9 * left:
            keys, left = [*keys, position], remaining
            cells = columns[name].cells()
            chosen[name] = [_label(value) for value in pd.unique(cells[~pd.isna(cells)])]
    if chosen and left <= 0.5 * clashes * sure:
        raise _stacked(chosen)
    if sure and widespread and shared > 0.5 * len(np.unique(slots)):
        raise InputError(
            f"{shared:,} of its times have several rows with different values, and no column tells them apart. "
            "Name all the time columns with --time A,B, or give --time none to take each row as one step"
        )


def refuse_stacked_runs(columns: dict[str, Column]) -> None:
    """The same for a table without a clock, where a column such as `t` goes over its values once for each id."""
    for name, column in columns.items():
        if names_time(name) and not time_part(name) and not column.problem and not np.isnan(column.values).any():
            times, slots, counts = np.unique(column.values, return_inverse=True, return_counts=True)
            if len(times) > 3 and np.median(counts) > 1 and np.allclose(np.diff(times), times[1] - times[0], rtol=0.01):
                others = {key: other for key, other in columns.items() if key != name}
                refuse_stacked(slots, column.values, others, sure=False)


def _is_clock_change(times: np.ndarray) -> bool:
    """Whether all these lie in the small hours of an autumn Sunday, in either hemisphere."""
    if times.dtype.kind != "M":
        return False
    stamps = pd.DatetimeIndex(times)
    night = (stamps.day_of_week == 6) & (stamps.hour >= 1) & (stamps.hour <= 3)
    return bool((night & stamps.month.isin([3, 4, 9, 10, 11])).all())


def _label(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)
