"""Sweep a space of your own, on the yearly sunspot numbers that come with narxsearch, and pick from the front.

python examples/custom_space.py [TRIALS]
"""

import sys
from importlib.resources import files

import narxsearch

SUNSPOTS = str(files("narxsearch") / "data" / "sunspots.csv")
# A value is pinned, a list gives the choices, and min and max give a range. What is not named keeps its default.
SPACE = {
    "family": ["narx", "elman"],
    "trainer": "lm",
    "layers": 1,
    "hidden": {"min": 1, "max": 4},
    "lags": [[1, 2], [1, 2, 9], [1, 2, 3, 9, 11]],
    "transform": "sqrt",
    "difference": "none",
}


def main(trials: int = 60) -> None:
    result = narxsearch.Search(target="sunspots", method="sweep", space=SPACE, trials=trials).run(SUNSPOTS)
    front = result.front
    print(front.drop(columns="model").to_string(index=False))

    # Every row of the front is a saved model: take the smallest within a tenth of the least error.
    close = front[front["validation_error"] <= 1.1 * front["validation_error"].min()]
    model = narxsearch.load(close["model"].iloc[0])
    print(model, "reads", model.lags)
    print(model.forecast(SUNSPOTS, level=80).round(1).to_string(index=False))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
