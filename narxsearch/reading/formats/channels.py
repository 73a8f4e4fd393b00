"""Channels that each have a clock of their own, as in TDMS and LabVIEW files, on one clock."""

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.reading.cells import check_size
from narxsearch.reading.names import listed


def on_one_clock(
    channels: dict[str, tuple[np.ndarray, np.ndarray]], notes: list[str]
) -> tuple[np.ndarray, pd.DataFrame]:
    """The seconds of the fastest channel's steps, and each channel's values at the nearest of them.

    A channel is its samples' times in seconds, and its values. Where it has no sample, it has a gap.
    """
    times = {name: seconds for name, (seconds, _) in channels.items()}
    steps = {name: float(np.median(np.diff(seconds))) for name, seconds in times.items()}
    fastest = min(steps, key=lambda name: (steps[name], -len(times[name])))
    if all(np.array_equal(seconds, times[fastest][: len(seconds)]) for seconds in times.values()):
        return times[fastest], pd.DataFrame({name: pd.Series(values) for name, (_, values) in channels.items()})
    clocks = "; ".join(
        f"{listed([name])} every {steps[name]:.6g} s from {times[name][0]:.6g} s" for name in list(times)[:8]
    )
    step, origin = float(f"{steps[fastest]:.9g}"), times[fastest][0]
    if not step > 0 or max(seconds[0] for seconds in times.values()) > min(seconds[-1] for seconds in times.values()):
        raise InputError(f"its channels have no stretch of time in common ({clocks}); save each in a file of its own")
    rows = {name: np.rint((seconds - origin) / step).astype(np.int64) for name, seconds in times.items()}
    first, last = min(own.min() for own in rows.values()), max(own.max() for own in rows.values())
    check_size(int(last - first + 1), len(rows))
    notes.append(f"put the channels on the fastest one's clock, with gaps where they have no sample ({clocks})")
    columns = {name: pd.Series(channels[name][1], own).groupby(level=0).last() for name, own in rows.items()}
    return origin + step * np.arange(first, last + 1), pd.DataFrame(columns).reindex(range(first, last + 1))
