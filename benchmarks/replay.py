"""Replays successive halving on the curves that `benchmarks.learning_curves` stored, with simulated workers.

python -m benchmarks.replay STORE

New trials are drawn from the stored pool without learning, and a step costs what it did when it was recorded. Once
there are more workers than the pool has candidates, the time is that of the best trial's own steps.
"""

import heapq
import json
import math
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from narxsearch.evaluation.candidate import COMPLETE, Candidate, Outcome
from narxsearch.models.families import FAMILIES, Layout
from narxsearch.search.halving import Halving, merged
from narxsearch.training.settings import TrainingSettings

WORKERS, SEEDS, SECONDS = (1, 8, 64, 256), 9, 20.0
ANY = Candidate(FAMILIES["linear"].build(Layout(0, 1)), "none", TrainingSettings(), 0)


def replayed(curves: np.ndarray, workers: int, seed: int, goal: float = 0.0) -> tuple[float, float]:
    """Return the best score within SECONDS, and when it came. The replay ends as soon as `goal` is reached."""
    order, halving = np.random.default_rng(seed).permutation(len(curves)), Halving([], timed=True)
    running, now, started, best = [], 0.0, 0, (math.inf, math.inf)
    while now < SECONDS and best[0] > goal:
        while len(running) < workers:
            trial = halving.promotion(now / SECONDS, started < len(order), workers)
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
        if rung >= COMPLETE and now < SECONDS:
            best = min(best, (score, now))
    return best


def without_halving(curves: np.ndarray, seed: int) -> float:
    """Return the best score of one worker that takes each candidate through every rung."""
    curves = curves[np.random.default_rng(seed).permutation(len(curves))]
    ends = curves[:, :, 2].cumsum().reshape(len(curves), -1)
    return float(np.where(ends < SECONDS, curves[:, :, 0], math.inf)[:, COMPLETE:].min())


def ranks(saved: np.lib.npyio.NpzFile) -> pd.DataFrame:
    """Each candidate's place among the pool, from 0 for the best to 1, at the two first rungs and at its end."""
    scores = saved["curves"][:, :, 0]
    table = pd.DataFrame({"first": scores[:, 0], "second": scores[:, 1], "last": scores[:, COMPLETE:].min(axis=1)})
    families = [entry.get("family", "narx") for entry in json.loads(str(saved["entries"]))]
    finite = np.isfinite(table).all(axis=1)
    return table[finite].rank(pct=True).assign(family=pd.Series(families))


def main(store: str) -> None:
    stored = [np.load(path) for path in sorted(Path(store).glob("*.npz")) if path.stat().st_size]
    table = pd.concat(map(ranks, stored))
    print(f"{len(stored)} series. Correlation of the places at rungs 0 and 1 with the last, and the mean places:")
    for family, rows in [*table.groupby("family"), ("all", table)]:
        first, second = (rows[rung].corr(rows["last"]) for rung in ("first", "second"))
        means = f"{rows['first'].mean():.2f} -> {rows['last'].mean():.2f}"
        print(f"{family:22} {len(rows):4} curves  {first:5.2f} {second:5.2f}  {means}")
    gains, times = [], []
    for curves in (saved["curves"] for saved in stored):
        for seed in range(SEEDS):
            score, _ = replayed(curves, 1, seed)
            gains.append(score / without_halving(curves, seed))
            times.append([replayed(curves, workers, seed, score)[1] for workers in WORKERS])
    print(f"Score after {SECONDS:.0f} s, over that without halving: {np.exp(np.log(gains).mean()):.3f}")
    for workers, seconds in zip(WORKERS, np.array(times).T, strict=True):
        speed = np.median(np.array(times)[:, 0] / seconds)
        print(
            f"{workers:4} simulated workers reach one's score in {np.median(seconds):5.2f} s, {speed:.1f} times as fast"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
