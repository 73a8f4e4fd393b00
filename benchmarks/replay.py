"""Replays successive halving on the curves that `benchmarks.learning_curves` stored, with simulated workers.

python -m benchmarks.replay STORE [SECONDS [POOL]]

New trials are drawn from the stored pool without learning, and a step costs what it did when it was recorded. Once
there are more workers than the pool has candidates, the time is that of the best trial's own steps. So a larger POOL
can be made of copies of the stored curves, each with all its scores and all its seconds changed by about a tenth.
"""

import heapq
import json
import math
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from narxsearch.evaluation.candidate import COMPLETE, Candidate, Outcome
from narxsearch.models.families import FAMILIES, Layout
from narxsearch.search.halving import Halving, merged
from narxsearch.training.settings import TrainingSettings

WORKERS, SEEDS, SECONDS = (1, 8, 64, 256), 9, 20.0
ANY = Candidate(FAMILIES["linear"].build(Layout(0, 1)), "none", TrainingSettings(), 0)


def replayed(
    curves: np.ndarray, workers: int, seed: int, goal: float = 0.0, budget: float = SECONDS
) -> tuple[float, float]:
    """Return the best score within the budget, and when it came. The replay ends as soon as `goal` is reached."""
    order, halving = np.random.default_rng(seed).permutation(len(curves)), Halving([], timed=True)
    running, now, started, best = [], 0.0, 0, (math.inf, math.inf)
    while now < budget and best[0] > goal:
        while len(running) < workers:
            trial = halving.promotion(now / budget, started < len(order), workers)
            if not trial and started == len(order):
                break
            number, rung = (trial.number, trial.candidate.rung + 1) if trial else (started, 0)
            started += not trial
            heapq.heappush(running, (now + curves[order[number], rung, 2] + 1e-3, number, rung, trial))
        if not running:
            break
        now, number, rung, trial = heapq.heappop(running)
        score, falling, seconds = curves[order[number], rung]
        status = "failed" if math.isinf(score) else "stopped" if rung < COMPLETE else "ok"
        outcome = Outcome(status, fits=(None,), score=score, falling=falling, seconds=seconds)
        outcome = replace(outcome, last=rung + 1 == curves.shape[1])
        halving.tell(merged(trial, number, replace(ANY, rung=rung), outcome, timed=True), rung, seconds)
        if rung >= COMPLETE and now < budget:
            best = min(best, (score, now))
    return best


def without_halving(curves: np.ndarray, seed: int, budget: float) -> float:
    """Return the best score of one worker that takes each candidate through every rung."""
    curves = curves[np.random.default_rng(seed).permutation(len(curves))]
    ends = curves[:, :, 2].cumsum().reshape(len(curves), -1)
    return float(np.where(ends < budget, curves[:, :, 0], math.inf)[:, COMPLETE:].min())


def enlarged(curves: np.ndarray, count: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return curves[rng.integers(len(curves), size=count)] * rng.lognormal(0, [0.1, 0, 0.1], (count, 1, 3))


def own_steps(curves: np.ndarray, goal: float) -> float:
    """Return the least time in which any one trial reaches the goal. No scheduler can be faster."""
    return float(np.where(curves[:, :, 0] <= goal, curves[:, :, 2].cumsum(axis=1), math.inf)[:, COMPLETE:].min())


def ranks(saved: np.lib.npyio.NpzFile) -> pd.DataFrame:
    """Each candidate's place among the pool, from 0 for the best to 1, at the two first rungs and at its end."""
    scores = saved["curves"][:, :, 0]
    table = pd.DataFrame({"first": scores[:, 0], "second": scores[:, 1], "last": scores[:, COMPLETE:].min(axis=1)})
    families = [entry.get("family", "narx") for entry in json.loads(str(saved["entries"]))]
    finite = np.isfinite(table).all(axis=1)
    return table[finite].rank(pct=True).assign(family=pd.Series(families))


def main(store: str, budget: float = SECONDS, pool: float = 0) -> None:
    stored = [np.load(path) for path in sorted(Path(store).glob("*.npz")) if path.stat().st_size]
    table = pd.concat(map(ranks, stored))
    print(f"{len(stored)} series. Correlation of the places at rungs 0 and 1 with the last, and the mean places:")
    for family, rows in [*table.groupby("family"), ("all", table)]:
        first, second = (rows[rung].corr(rows["last"]) for rung in ("first", "second"))
        means = f"{rows['first'].mean():.2f} -> {rows['last'].mean():.2f}"
        print(f"{family:22} {len(rows):4} curves  {first:5.2f} {second:5.2f}  {means}")
    gains, times = [], []
    for saved, seed in product(stored, range(SEEDS)):
        curves = enlarged(saved["curves"], int(pool), seed) if pool else saved["curves"]
        score, alone = replayed(curves, 1, seed, budget=budget)
        gains.append(score / without_halving(curves, seed, budget))
        together = (replayed(curves, workers, seed, score, budget)[1] for workers in WORKERS[1:])
        times.append([alone, *together, own_steps(curves, score)])
    print(f"Score after {budget:.0f} s, over that without halving: {np.exp(np.log(gains).mean()):.3f}")
    for workers, seconds in zip((*WORKERS, math.inf), np.array(times).T, strict=True):
        speed = np.median(np.array(times)[:, 0] / seconds)
        print(
            f"{workers:4} simulated workers reach one's score in {np.median(seconds):5.2f} s, {speed:.1f} times as fast"
        )


if __name__ == "__main__":
    main(sys.argv[1], *map(float, sys.argv[2:]))
