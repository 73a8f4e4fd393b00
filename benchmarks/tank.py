"""A simulated water tank: `python -m benchmarks.tank > narxsearch/data/tank.csv`."""

import numpy as np
import pandas as pd

PUMP_GAIN, DRAIN, NOISE = 0.4, 0.25, 0.1
SECONDS_A_ROW, STEPS_A_ROW = 5, 100


def tank(rows: int = 800, seed: int = 0) -> pd.DataFrame:
    """d(level)/dt = 0.4 pump - 0.25 sqrt(level), in cm, volts and seconds, with a noisy level sensor.

    The pump holds random voltages from 1 to 4 for 2 to 24 rows. At u volts the level settles at 2.56 u², with a time
    constant of 12.8 u seconds.
    """
    rng = np.random.default_rng(seed)
    pump = np.repeat(rng.uniform(1, 4, rows).round(2), rng.integers(2, 25, rows))[:rows]
    level, levels = (PUMP_GAIN * pump[0] / DRAIN) ** 2, []
    for volts in pump:
        levels.append(level)
        for _ in range(STEPS_A_ROW):
            level += SECONDS_A_ROW / STEPS_A_ROW * (PUMP_GAIN * volts - DRAIN * np.sqrt(level))
    measured = (np.array(levels) + NOISE * rng.normal(size=rows)).round(2)
    return pd.DataFrame({"time": SECONDS_A_ROW * np.arange(rows), "pump": pump, "level": measured})


if __name__ == "__main__":
    print(tank().to_csv(index=False), end="")
