"""De Campos's small problems, in free run: is every prefix of new and longer strings judged right after rounding?"""

import logging
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.local import local_search
from benchmarks.papers.protocol import arguments, print_table, spread
from benchmarks.systems import LANGUAGES, strings
from narxsearch.api.model import Model
from narxsearch.api.search import Search

STRINGS, LENGTH, TEST_LENGTH, MOST_HIDDEN = 64, 12, 30, 3


def solves(model: Model, recordings: list[pd.DataFrame]) -> bool:
    estimates = (model.simulate(frame[["bit"]], warmup=0)["accepted"].to_numpy() for frame in recordings)
    return all(
        ((estimate > 0.5) == frame["accepted"]).all() for estimate, frame in zip(estimates, recordings, strict=True)
    )


def table(names: list[str], method: str, seeds: int, seconds: float) -> Iterator[list[object]]:
    for name in names:
        minimal, small = [], []
        for seed in range(seeds):
            rng = np.random.default_rng([1982, seed])
            training, test = strings(name, STRINGS, LENGTH, rng), strings(name, STRINGS, TEST_LENGTH, rng)
            search = Search(target="accepted", inputs="bit", simulate=True, method=method, test=0, seed=seed)
            found = local_search(search, training, seconds=seconds).final_models
            # The front's smallest network that is right on the training strings.
            front = (final.model for final in found.front if final.model.hidden <= MOST_HIDDEN)
            chosen = next((model for model in front if solves(model, training)), None)
            small += [chosen] if chosen and solves(chosen, test) else []
            minimal += [found.minimal.model] if solves(found.minimal.model, test) else []
        row: list[object] = [name]
        for models in (small, minimal):
            sizes = [
                spread(getattr(model, size) for model in models) if models else "" for size in ("hidden", "weights")
            ]
            row += [f"{len(models)} of {seeds}", *sizes]
        yield row


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--method", default="evolve")
    parser.add_argument("--languages", nargs="+", default=list(LANGUAGES), choices=list(LANGUAGES))
    args = parser.parse_args()
    logging.getLogger("narxsearch").setLevel(logging.ERROR)  # Each string starts without history, as it should.
    header = ["problem", "solved on the front", "hidden", "weights", "solved by minimal.json", "hidden", "weights"]
    rows = table(args.languages, args.method, args.seeds, args.seconds)
    print_table(f"{args.method}, {args.seconds:g} s of CPU", header, rows)
