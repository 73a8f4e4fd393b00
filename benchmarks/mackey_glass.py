"""The Mackey-Glass series: `python -m benchmarks.mackey_glass 17 > mackey_glass_17.csv`."""

import argparse

import numpy as np

STEPS_A_UNIT, DROPPED_UNITS, PERIOD, HISTORY = 10, 1000, 6, 0.9


def mackey_glass(delay: int, rows: int = 600) -> np.ndarray:
    """dx/dt = 0.2 x(t - delay) / (1 + x(t - delay)^10) - 0.1 x(t), by Runge-Kutta steps of 0.1, sampled every 6."""

    def slope(now: float, then: float) -> float:
        return 0.2 * then / (1 + then**10) - 0.1 * now

    lag, step = delay * STEPS_A_UNIT, 1 / STEPS_A_UNIT
    x = [HISTORY] * (lag + 1)
    for _ in range((DROPPED_UNITS + rows * PERIOD) * STEPS_A_UNIT):
        now, early, late = x[-1], x[-1 - lag], x[-lag]
        k1 = slope(now, early)
        k2 = slope(now + step / 2 * k1, (early + late) / 2)
        k3 = slope(now + step / 2 * k2, (early + late) / 2)
        k4 = slope(now + step * k3, late)
        x.append(now + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    return np.array(x[lag + DROPPED_UNITS * STEPS_A_UNIT :: PERIOD * STEPS_A_UNIT][:rows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("delay", type=int)
    print("x", *(f"{value:.8f}" for value in mackey_glass(parser.parse_args().delay)), sep="\n")
