"""Identify a plant, export the minimal model to CasADi, and control the plant with it. The plant is synthetic.

python examples/predictive_control.py [TRIALS]        (needs `pip install casadi`)
"""

import runpy
import sys

import casadi
import numpy as np
import pandas as pd

import narxsearch

PUMP_LIMITS = (0.1, 1.0)
SETPOINTS, ROWS_EACH = (1.0, 2.8, 0.5, 1.8), 60
HORIZON, WARMUP = 15, 40
MOVE_COST, OFFSET_RATE = 0.3, 0.2


class Tanks:
    """A pump fills one tank, which drains into a second. The second's level is measured with noise."""

    def __init__(self, seed: int) -> None:
        self.upper, self.level, self.rng = 1.0, 1.0, np.random.default_rng(seed)

    def step(self, pump: float) -> float:
        """Return this row's measurement, and then run the pump for a row."""
        measured = self.level + self.rng.normal(0, 0.01)
        between, out = 0.4 * np.sqrt([self.upper, self.level])
        self.upper, self.level = self.upper + 0.8 * pump - between, self.level + between - out
        return measured


def experiment(rows: int) -> pd.DataFrame:
    """Record the plant under random settings. Some last a row and some 30, since a controller uses both kinds."""
    tanks, rng = Tanks(seed=0), np.random.default_rng(1)
    settings = rng.uniform(0, 1.1, rows).clip(*PUMP_LIMITS)
    pump = np.repeat(settings, rng.choice([1, 1, 2, 3, 5, 10, 30], rows))[:rows]
    return pd.DataFrame({"pump": pump, "level": [tanks.step(setting) for setting in pump]})


def controller(step: casadi.Function) -> casadi.Function:
    """Return a function from the model's state, the wanted level and the last setting to the next setting."""
    problem = casadi.Opti()
    pump = problem.variable(HORIZON)
    start, wanted, last = problem.parameter(step.size1_in("x")), problem.parameter(), problem.parameter()
    state, cost = start, MOVE_COST * casadi.sumsqr(casadi.diff(casadi.vertcat(last, pump)))
    for row in range(HORIZON):
        state, level = step(state, pump[row])
        cost += (level - wanted) ** 2
    problem.minimize(cost)
    problem.subject_to(problem.bounded(PUMP_LIMITS[0], pump, PUMP_LIMITS[1]))
    options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}
    problem.solver("ipopt", {"expand": True, "print_time": False}, options)
    return problem.to_function("controller", [start, wanted, last], [pump[0]])


def main(trials: int = 60) -> None:
    search = narxsearch.Search(target="level", inputs=["pump"], simulate=True, trials=trials)
    result = search.run(experiment(2000))
    print(result.minimal)
    (path,) = narxsearch.export_model(result.minimal, "casadi", result.folder / "tanks.py")
    model = runpy.run_path(str(path))

    tanks, pump, offset, log = Tanks(seed=2), 0.5, 0.0, []
    state = model["initial_state"]([pump] * WARMUP, [tanks.step(pump) for _ in range(WARMUP)])
    control = controller(model["step"])
    for setpoint in np.repeat(SETPOINTS, ROWS_EACH):
        pump = float(control(state, setpoint - offset, pump))
        log.append((setpoint, pump, tanks.level))
        state, estimate = model["step"](state, pump)
        # The model runs free beside the plant. Tracking the gap between them takes away the steady error.
        offset += OFFSET_RATE * (tanks.step(pump) - float(estimate) - offset)

    run = pd.DataFrame(log, columns=["setpoint", "pump", "level"])
    settled = run[run.index % ROWS_EACH >= ROWS_EACH - 15]
    print(settled.groupby("setpoint", sort=False).mean().round(3))
    print(f"Largest settled error: {(settled['level'] - settled['setpoint']).abs().max():.3f}")
    print(f"Least pump setting: {run['pump'].min():.6f}")
    print(f"Greatest pump setting: {run['pump'].max():.6f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
