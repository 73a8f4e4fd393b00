"""Brazil's inflation: what evolution finds, beside de Campos's networks and the naive forecast."""

from collections.abc import Iterator
from pathlib import Path

import narxsearch
from benchmarks.cases import Case
from benchmarks.fronts import predicted, searched
from benchmarks.papers.protocol import arguments, print_table, spread
from narxsearch.api.model import Model

CPI = Case(
    "cpi",
    Path(narxsearch.__file__).parent / "data",
    "cpi.csv",
    ["cpi"],
    time="month",
    horizon=3,
    train_rows=60,
    metric="nmse",
)
PLAIN = {
    "lags": "recent",
    "order": 1,
    "layers": 1,
    "linear_path": False,
    "calendar": False,
    "difference": "none",
    "errors": "none",
}
SWEEPS = {
    "1-2-1": {"family": "tdnn", "space": {**PLAIN, "hidden": 2}},
    "ARX": {"family": "arx"},
    "ARXI": {"family": "arxi"},
    "NARX, parallel": {"family": "narx-p"},
}


def table(seeds: int, trials: int) -> Iterator[list[object]]:
    found: dict[str, list[Model]] = {}
    for seed in range(seeds):
        evolved = searched(CPI, method="evolve", trials=trials, seed=seed).final_models
        chosen = {"evolution, minimal": evolved.minimal, "evolution, most accurate": evolved.front[-1]}
        for name, settings in SWEEPS.items():
            chosen[name] = searched(CPI, method="sweep", trials=trials // 4, seed=seed, **settings).final_models.front[
                -1
            ]
        for name, final in (chosen | {"naive": evolved.baselines["naive"]}).items():
            found.setdefault(name, []).append(final.model)
    for name, models in found.items():
        scores = (CPI.scores(predicted(CPI, model))[0] for model in models)
        yield [
            name,
            spread(model.weights for model in models),
            spread(model.hidden for model in models),
            spread(scores),
        ]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--trials", type=int, default=200, help="for evolution; the four families share as many")
    args = parser.parse_args()
    header = ["model", "weights", "hidden", "test NMSE"]
    print_table("Three months ahead, 2003-2009", header, table(args.seeds, args.trials))
