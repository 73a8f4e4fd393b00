"""Whether the rows before the test rows will do for a search, and which of them are outliers."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.splitters import Splitter
from narxsearch.limits import LARGEST_VALUE
from narxsearch.reading.panel import counting
from narxsearch.search.dataset import Dataset
from narxsearch.search.spec import SearchSpec
from narxsearch.series.outliers import find_outliers
from narxsearch.series.recordings import Recordings
from narxsearch.tasks.task import Task
from narxsearch.text import counted

log = logging.getLogger("narxsearch")
FEWEST_ROWS, FEWEST_IN_A_SERIES = 20, 4
NAMED_OUTLIERS = 10


def check_rows(spec: SearchSpec, dataset: Dataset, splitter: Splitter, task: Task) -> None:
    """Raise InputError if the rows are too few or too large, and note what the user may not expect."""
    data, lengths = dataset.recordings, splitter.lengths
    searched = counting(lengths) < np.repeat(splitter.searched, lengths)
    if not dataset.index and len(data.spans) > 1 and not searched.all() and spec.test_share:
        number = sum(searched[span.start] or span.start == searched.sum() for span in data.spans)
        name = Path(dataset.files[number - 1]).name if dataset.files else f"recording {number}"
        start = searched.sum() - data.spans[number - 1].start
        log.warning(
            f"The test rows are the last ones in the order given: {name}{f' from row {start}' if start else ''}"
            f"{' and the recordings after it' if number < len(data.spans) else ''}. "
            "Put last what the models should be tested on, or give --test 0."
        )
    for name, values in zip(dataset.roles.targets, data.targets, strict=True):
        measured = values[searched & ~np.isnan(values)]
        if len(measured) < FEWEST_ROWS or splitter.searched.max() < FEWEST_IN_A_SERIES:
            kept_back = f" before the test rows (--test {spec.test:g})" if spec.test_share else ""
            in_all = f", so {int(np.ceil(FEWEST_ROWS / (1 - spec.test)))} rows in all" if spec.test_share else ""
            longest = f" One series needs {FEWEST_IN_A_SERIES}, and the longest has {splitter.searched.max()}."
            raise InputError(
                f"Too few rows: {name!r} has {len(measured)} values{kept_back}, and this search needs "
                f"{FEWEST_ROWS}{in_all}.{longest * bool(dataset.index)}"
            )
        if np.ptp(measured) == 0:
            later = spec.test_share and np.nanmax(values) > np.nanmin(values)
            until = f" until the last {(~searched).sum()} rows, which are kept back as a test" * bool(later)
            advice = "To learn from those too, give --test 0." if later else "There is nothing to learn."
            task.check_constant(f"The target {name!r} is constant ({measured[0]:g}){until}. {advice}")
        if spec.metric == "mape" and (zeros := int((values == 0).sum())):
            log.warning(f"MAPE divides by {name!r}, so it leaves out the {counted(zeros, 'row')} where that is 0.")
    for name, values in zip(dataset.roles.names, [*data.targets, *data.inputs], strict=True):
        if (largest := np.fmax.reduce(np.abs(values[searched]))) > LARGEST_VALUE:
            raise InputError(f"{name!r} holds {largest:g}. If that marks a gap, give it to --missing.")


def without_outliers(dataset: Dataset, data: Recordings, splitter: Splitter, stops: np.ndarray) -> Recordings:
    """Return the rows with each isolated outlier before its series' row in `stops` as a gap, and name those."""
    found = find_outliers(splitter.as_series(data), stops)
    for name, values, mask in zip(dataset.roles.targets, data.targets, found, strict=True):
        if len(rows := np.flatnonzero(mask)):
            places = ", ".join(f"{values[row]:g} at {_label(dataset, row)}" for row in rows[:NAMED_OUTLIERS])
            more = f" and {len(rows) - NAMED_OUTLIERS} more" if len(rows) > NAMED_OUTLIERS else ""
            log.warning(f"{name!r} has {counted(len(rows), 'outlier')}, read as gaps: {places}{more}.")
    return replace(data, targets=np.where(found, np.nan, data.targets)) if found.any() else data


def _label(dataset: Dataset, row: int) -> str:
    place, offsets = f"row {row}", dataset.recordings.offsets
    if dataset.index:
        series = np.searchsorted(offsets, row, side="right") - 1
        place = f"row {row - offsets[series]} of {','.join(dataset.index.ids.iloc[series])}"
    if dataset.recordings.seconds is None:
        return place
    return f"{str(np.datetime64(round(dataset.times[row]), 's')).replace('T', ' ').removesuffix(' 00:00:00')} ({place})"
