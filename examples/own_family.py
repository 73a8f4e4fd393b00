"""Sweep a network of your own: a gated layer, on the yearly sunspot numbers that come with narxsearch.

python examples/own_family.py [TRIALS]
"""

import sys
from importlib.resources import files

import narxsearch

SUNSPOTS = str(files("narxsearch") / "data" / "sunspots.csv")


def gated(graph: narxsearch.GraphBuilder) -> list:
    """Each unit is a sum of the taps, let through by a sigmoid of them. The sweep picks the taps and the size."""
    gates = graph.layer(graph.taps, activation="sigmoid")
    values = graph.layer(graph.taps, activation="linear")
    return [graph.product(gate, value) for gate, value in zip(gates, values, strict=True)]


def main(trials: int = 40) -> None:
    # The function runs on the driver and only its graph travels, so a cluster's workers need none of this file.
    result = narxsearch.Search(family=[gated, "narx"], trials=trials).run(SUNSPOTS)
    print(result.trials.groupby("family")["validation_error"].min().to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
