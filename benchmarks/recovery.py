"""Does `minimal.json` read exactly the true columns at the true lags?"""

from collections.abc import Iterator

from benchmarks.local import local_search
from benchmarks.papers.protocol import arguments, print_table, spread
from benchmarks.systems import SYSTEMS
from narxsearch.api.search import Search


def table(names: list[str], method: str, seeds: int, seconds: float) -> Iterator[list[object]]:
    for name in names:
        system, models = SYSTEMS[name], []
        for seed in range(seeds):
            frame = system.frame(seed)
            search = Search(target="y", inputs=list(frame.columns[:-1]), horizon=1, method=method, seed=seed)
            models.append(local_search(search, frame, seconds=seconds).final_models.minimal.model)
        misses = [f"seed {seed}: {model.lags}" for seed, model in enumerate(models) if model.lags != system.lags]
        yield [name, f"{seeds - len(misses)} of {seeds}", spread(model.weights for model in models), "; ".join(misses)]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--systems", nargs="+", default=list(SYSTEMS), choices=list(SYSTEMS))
    args = parser.parse_args()
    rows = table(args.systems, args.method, args.seeds, args.seconds)
    print_table(f"{args.method}, {args.seconds:g} s of CPU", ["system", "exact", "weights", "misses"], rows)
