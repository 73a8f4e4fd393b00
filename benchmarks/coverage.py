"""How often the best model's 80 % and 95 % intervals hold the held-out rows of each case."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, load_cases
from benchmarks.local import local_search
from narxsearch import Model, Search, load

LEVELS = (80, 95)


def searched(case: Case, seconds: float, seed: int) -> Model:
    task = {"horizon": case.horizon} if case.horizon else {"simulate": True}
    search = Search(target=case.targets, inputs=case.inputs, time=case.time, test=0, seed=seed, **task)
    return local_search(search, case.training(), seconds=seconds).final_models.best.model


def coverage(case: Case, model: Model) -> list[float]:
    """In per cent, at each of LEVELS. Forecasts start at every row; a free run has one origin, after the warm-up."""
    frame, start = case.evaluation()
    table = model.backtest(frame, start, stride=1 if case.horizon else None, level=LEVELS)

    def columns(suffix: str) -> np.ndarray:
        return table[[f"{name}_{suffix}" for name in case.targets]].to_numpy()

    actual = columns("actual")
    inside = [(columns(f"lo_{level}") <= actual) & (actual <= columns(f"hi_{level}")) for level in LEVELS]
    return [100 * float(held[~np.isnan(actual)].mean()) for held in inside]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data; see docs/data-sources.md")
    parser.add_argument("--cases", nargs="+", help="default: all")
    parser.add_argument("--models", type=Path, help="take each model from MODELS/CASE/best.json instead of searching")
    parser.add_argument("--seconds", type=float, default=20.0, help="of CPU time for each search")
    parser.add_argument("--seeds", type=int, default=3, help="searches for each case; the median is printed")
    parser.add_argument("--live", action="store_true", help="as separate forecasts, without a backtest's adaptation")
    args = parser.parse_args()
    print("| case | task | test rows |", *(f"{level} % interval covers |" for level in LEVELS))
    print("|---|---|---:|" + "---:|" * len(LEVELS))
    for case in load_cases(args.data, args.cases):
        if args.models:
            models = [load(args.models / case.name / "best.json")]
        else:
            models = [searched(case, args.seconds, seed) for seed in range(args.seeds)]
        if args.live:
            models = [replace(model, errors=replace(model.errors, adaptation=0.0)) for model in models]
        shares = np.median([coverage(case, model) for model in models], axis=0)
        frame, start = case.evaluation()
        task = f"{case.horizon} ahead" if case.horizon else "free run"
        print(f"| {case.name} | {task} | {len(frame) - start:,} |", *(f"{s:.1f} % |" for s in shares), flush=True)


if __name__ == "__main__":
    main()
