"""Forecast tomorrow's electric load, hour by hour, from the weather forecast. The data is synthetic.

python examples/load_forecast.py [TRIALS]
"""

import sys

import numpy as np
import pandas as pd

import narxsearch


def synthetic_load(days: int) -> pd.DataFrame:
    """A daily cycle, quieter weekends, and heating and cooling on either side of 17 °C."""
    rng = np.random.default_rng(0)
    time = pd.date_range("2024-03-04", periods=24 * days, freq="h")
    daylight = -np.cos(2 * np.pi * (time.hour.to_numpy() - 3) / 24)
    weather = np.interp(np.arange(len(time)) / 24, np.arange(days), rng.normal(17, 5, days))
    temperature = weather + 4 * daylight
    load = 900 + 150 * daylight - 120 * (time.dayofweek >= 5) + 2 * (temperature - 17) ** 2
    return pd.DataFrame({"time": time, "temperature": temperature, "load": load + rng.normal(0, 12, len(time))})


def main(trials: int = 60) -> None:
    frame = synthetic_load(days=57)
    # Tomorrow's rows hold the temperature and no load.
    tomorrow = frame.index[-24:]
    measured = frame.loc[tomorrow, "load"].to_numpy(copy=True)
    frame.loc[tomorrow, "load"] = np.nan

    result = narxsearch.Search(target="load", inputs=["temperature"], horizon=24, trials=trials).run(frame)
    forecast = result.best.forecast(frame, level=80)

    print(forecast.set_index("time").round().to_string())
    print(result.summary["verdict"])
    print(f"Tomorrow's MAPE: {100 * np.mean(np.abs(forecast['load'] / measured - 1)):.2f} %")
    print(f"Report: {result.folder / 'report.html'}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
