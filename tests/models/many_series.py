"""Tables of many series, and searches of them in this process."""

import numpy as np
import pandas as pd

import narxsearch
from benchmarks.local import local_search
from benchmarks.shops import sales
from narxsearch.run.series_outputs import series_rows
from narxsearch.search.own_fits import series_batch, series_batches

ROWS, HORIZON = 60, 4
TASK = {"id": "shop,item", "target": "units", "inputs": "promotion,price", "horizon": HORIZON}
ODD = {
    "short": [np.nan] * (ROWS - 3) + [40, 44, 42],
    "single": [np.nan] * (ROWS - 1) + [9],
    "constant": [7] * ROWS,
    "zero": [0] * ROWS,
    "rare": [0, 0, 0, 3, 0, 0, 0, 0, 1, 0] * (ROWS // 10),
    "ended": [*(50 + np.arange(30) % 4), *[np.nan] * (ROWS - 30)],
    "signed": (np.arange(ROWS) % 12 - 8).tolist(),
    "gappy": [np.nan if row % 7 == 3 else 20 + row % 12 for row in range(ROWS)],
    "=blank()": [np.nan] * ROWS,
    "huge": [1e300 if row == 20 else 5 + row % 3 for row in range(ROWS)],
}


def whole_table(series=30, seed=0):
    """With the rows ahead and their targets."""
    frame = sales(series, ROWS + HORIZON, seed, promotions=True).rename(columns={"ds": "month", "y": "units"})
    number = frame.pop("unique_id")
    price = (1 + number) * (1 + 0.1 * np.random.default_rng(seed).normal(size=len(frame)))
    units = (frame["units"] * (price / (1 + number)) ** -1.5).round()
    return frame.assign(
        shop=np.where(number % 2, "north", "south"), item=number // 2, price=price.round(3), units=units
    )


def with_odd_series(frame):
    first = frame.head(ROWS + HORIZON)
    odd = [first.assign(shop="odd", item=name, units=[*units, *[np.nan] * HORIZON]) for name, units in ODD.items()]
    return pd.concat([frame.astype({"item": str}), *odd], ignore_index=True)


def without_future(frame):
    return frame.assign(units=frame["units"].where(frame["month"] < frame["month"].unique()[ROWS]))


def searched(frame, **settings):
    """Return the context, the trials, the final models, and the best and the minimal one as users hold them."""
    found = local_search(narxsearch.Search(**{"trials": 4, "test": 0} | settings), frame)
    models = found.final_models
    return found.context, found.trials, models, models.best.model, models.minimal.model


def series_table(context, models):
    """Return the rows of series.csv, without the ids, of a search in which every job ended."""
    fits = {
        batch: series_batch(context, series).run(context.problem).series_fits
        for batch, series in enumerate(series_batches(context))
    }
    return series_rows(context, models, fits, threads=1)
