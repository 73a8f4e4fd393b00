"""Identify a plant, export the minimal model as C, then compile and run it. The plant is synthetic.

python examples/plant_to_c.py [TRIALS]
"""

import subprocess
import sys

import numpy as np
import pandas as pd

import narxsearch

# Reads a valve position a line and prints the level. It is never told a measured level, so the model runs free.
MAIN = r"""
#include <stdio.h>
#include "plant.h"

int main(void) {
    plant_state state;
    double valve[PLANT_INPUTS], level[PLANT_TARGETS];
    plant_reset(&state);
    while (scanf("%lf", valve) == 1) {
        plant_step(&state, valve, NULL, level);
        printf("%.17g\n", level[0]);
    }
    return 0;
}
"""


def synthetic_plant(rows: int, seed: int) -> pd.DataFrame:
    """A valve that saturates feeds a lag of second order, whose level is measured with noise."""
    rng = np.random.default_rng(seed)
    valve, level = np.repeat(rng.uniform(-2, 2, rows // 10), 10), np.zeros(rows)
    for t in range(2, rows):
        level[t] = 1.4 * level[t - 1] - 0.55 * level[t - 2] + 0.3 * np.tanh(valve[t - 1])
    return pd.DataFrame({"valve": valve, "level": level + rng.normal(0, 0.02, rows)})


def main(trials: int = 60) -> None:
    search = narxsearch.Search(target="level", inputs=["valve"], simulate=True, trials=trials)
    result = search.run(synthetic_plant(1000, seed=0))
    print(result.minimal)

    folder = result.folder.resolve() / "c"
    narxsearch.export_model(result.minimal, "c", folder / "plant.c")
    (folder / "main.c").write_text(MAIN)
    subprocess.run(["cc", "-std=c99", "-O2", "main.c", "plant.c", "-lm", "-o", "plant"], cwd=folder, check=True)

    fresh = synthetic_plant(500, seed=1)
    valves = "\n".join(map(str, fresh["valve"]))
    printed = subprocess.run([folder / "plant"], input=valves, text=True, capture_output=True, check=True).stdout
    in_c = np.array(printed.split(), dtype=float)
    in_python = result.minimal.simulate(fresh, warmup=0)["level"]
    print(f"RMSE of the C model on a new recording: {np.sqrt(np.mean((in_c - fresh['level']) ** 2)):.3f}")
    print(f"Largest gap between C and Python: {np.abs(in_c - in_python).max():.1e}")
    print(f"Sources: {folder}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
