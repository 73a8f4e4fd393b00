"""Searches that use known physics: parameters and their intervals on generated plants, and two measured ones.

    python -m benchmarks.grey_boxes generated [PLANT ...] [--runs 100]
    python -m benchmarks.grey_boxes measured --data FOLDER [CASE ...] [--trials 3] [--seeds 1]

A generated plant is solved by SciPy, and each run has inputs, noise and starts of its own. A measured plant's search
is given the training recording alone, with the equations of docs/physics.md.
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml
from scipy.integrate import odeint
from scipy.signal import lfilter

from benchmarks.cases import load_cases
from benchmarks.local import local_search
from narxsearch import Model, Search

PAGE = Path(__file__).parent.parent / "docs" / "physics.md"
ROWS, NOISE = 1000, 0.05  # the noise is a share of the target's standard deviation


class Plant(NamedTuple):
    """The true system as a function, and apart from it as a user would write it. The last state is measured."""

    rates: Callable[..., list[float]]
    truth: dict[str, float]
    states: dict[str, str]
    first: list[float]
    period: float
    levels: tuple[float, float]  # of the input, which jumps among them
    held: int  # rows between jumps
    colour: float  # the noise's correlation from row to row


PLANTS = {
    "tank": Plant(
        lambda x, _, u, a, b: [a * u - b * np.sqrt(x[0])],
        {"a": 0.5, "b": 0.3},
        {"y": "a*u - b*sqrt(y)"},
        [2.0],
        1.0,
        (0.4, 1.6),
        15,
        0.9,
    ),
    "pendulum": Plant(
        lambda x, _, u, g, c, k: [k * u - g * np.sin(x[1]) - c * x[0], x[0]],
        {"g": 9.0, "c": 0.8, "k": 2.0},
        {"w": "k*u - g*sin(y) - c*w", "y": "w"},
        [0.0, 0.3],
        0.1,
        (-1.5, 1.5),
        8,
        0.7,
    ),
}


def recording(plant: Plant, rng: np.random.Generator, rows: int = ROWS, noise: float = NOISE) -> pd.DataFrame:
    inputs = np.repeat(rng.uniform(*plant.levels, rows // plant.held + 1), plant.held)
    states, times = [np.array(plant.first)], plant.period * np.arange(plant.held + 1)
    for level in inputs[:: plant.held]:
        states += list(
            odeint(plant.rates, states[-1], times, (level, *plant.truth.values()), rtol=1e-10, atol=1e-12)[1:]
        )
    clean = np.array(states)[:rows, -1]
    errors = lfilter([np.sqrt(1 - plant.colour**2)], [1, -plant.colour], rng.normal(size=rows))
    measured = clean + noise * clean.std() * errors
    return pd.DataFrame({"t": plant.period * np.arange(rows), "u": inputs[:rows], "y": measured})


def estimates(plant: Plant, seed: int) -> dict[str, dict[str, Any]]:
    """Return the parameters that a search finds, from starts that are wrong by up to a factor of three."""
    rng = np.random.default_rng(seed)
    starts = {name: value * 3 ** rng.uniform(-1, 1) for name, value in plant.truth.items()}
    equations = {"parameters": starts, "states": plant.states}
    search = Search(target="y", inputs="u", time="t", simulate=True, equations=equations, trials=1, test=0, seed=seed)
    return dict(local_search(search, recording(plant, rng)).final_models.minimal.model.about["parameters"])


def generated(args: argparse.Namespace) -> None:
    print(f"{'plant':14} parameter  median miss  worst miss  within 3 %  interval holds  standard error / spread")
    for name in args.names or PLANTS:
        runs = [estimates(PLANTS[name], seed) for seed in range(args.runs)]
        for parameter, truth in PLANTS[name].truth.items():
            values, errors = np.array([[run[parameter][key] for key in ("value", "standard_error")] for run in runs]).T
            misses = np.abs(values / truth - 1)
            held = np.sum(np.abs(values - truth) <= 1.96 * errors)
            print(
                f"{name:14} {parameter:9}  {np.median(misses):11.2%}  {misses.max():10.2%}  "
                f"{np.sum(misses < 0.03):10}  {held:14}  {errors.mean() / values.std():23.2f}",
                flush=True,
            )


def documented(case: str) -> dict[str, Any]:
    """Return the config that the docs give for a case."""
    return dict(yaml.safe_load(re.findall(rf"```yaml\n# {case}\.yaml\n(.*?)```", PAGE.read_text(), re.DOTALL)[0]))


def measured(args: argparse.Namespace) -> None:
    for case in load_cases(args.data, args.names or ["tanks", "emps"]):
        frame, start = case.evaluation()
        blind = frame.assign(**{target: frame[target].where(frame.index < start) for target in case.targets})
        for seed in range(args.seeds):
            search = Search(**documented(case.name), trials=args.trials, test=0, seed=seed)
            final = local_search(search, case.training()).final_models
            for name, each in {"best": final.best, "minimal": final.minimal, **final.compared}.items():
                predicted = Model(**vars(each.model)).simulate(blind, warmup=start)[case.targets].to_numpy(float)
                print(f"{case.name} {seed}: {name}, {each.model.weights} weights, RMSE {case.scores(predicted)[0]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=["generated", "measured"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path, default=Path("data"))
    for flag, default in (("--runs", 100), ("--trials", 3), ("--seeds", 1)):
        parser.add_argument(flag, type=int, default=default)
    args = parser.parse_intermixed_args()
    (generated if args.kind == "generated" else measured)(args)


if __name__ == "__main__":
    main()
