"""Simulated monthly sales of many items: `python -m benchmarks.shops > narxsearch/data/shops.csv`."""

import numpy as np
import pandas as pd

PROMOTION_LIFT = 0.4


def sales(series: int, rows: int, seed: int = 0, promotions: bool = False) -> pd.DataFrame:
    """Return a long table. In logarithms, each series has its own size, drift, random walk, yearly swing and noise."""
    rng, months = np.random.default_rng(seed), np.arange(rows)

    def each(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, (series, 1))

    wandering = (each(0, 0.04) * rng.normal(size=(series, rows)) + each(-0.003, 0.006)).cumsum(axis=1)
    logs = each(3, 7) + wandering + each(0, 0.4) * np.sin(2 * np.pi * (months + each(0, 3)) / 12)
    promoted = rng.random((series, rows)) < 0.15 * promotions
    logs += PROMOTION_LIFT * promoted + each(0.03, 0.15) * rng.normal(size=(series, rows))
    table = {
        "unique_id": np.repeat(np.arange(series), rows),
        "ds": np.tile(pd.date_range("2018", periods=rows, freq="MS"), series),
        "y": np.exp(logs).round().astype(int).ravel(),
    }
    return pd.DataFrame(table | ({"promotion": promoted.astype(int).ravel()} if promotions else {}))


def shops(rows: int = 72, ahead: int = 6) -> pd.DataFrame:
    """Return the tutorial's table: 4 shops of 6 items, one launched late, and the promotions that are planned."""
    frame = sales(24, rows + ahead, promotions=True)
    series, month = frame.pop("unique_id"), frame.groupby(np.arange(len(frame)) // (rows + ahead)).cumcount()
    frame.insert(0, "shop", np.array(["north", "south", "east", "west"])[series // 6])
    frame.insert(1, "item", np.array(["tea", "coffee", "cocoa", "juice", "milk", "cider"])[series % 6])
    frame = frame.assign(y=frame["y"].astype("Int64").where(month < rows))[(series != 23) | (month >= rows - 4)]
    return frame.rename(columns={"ds": "month", "y": "units"})


if __name__ == "__main__":
    print(shops().to_csv(index=False), end="")
