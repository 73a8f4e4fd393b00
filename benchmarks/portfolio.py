"""Picks the starting portfolio from what `benchmarks.learning_curves` stored, and judges it.

python -m benchmarks.portfolio STORE [--write]

Each pick is the candidate that most lowers the later error of the ensemble, averaged in logarithms over the series.
The judgement leaves each series out of the picking in turn. `--write` replaces narxsearch/search/portfolio.json.
"""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np

import narxsearch.search
from narxsearch.selection import policy

SIZE, SAMPLED = 16, 1500
# A pick's gain is divided by the root of this plus its seconds, so that cheap candidates come first.
OVERHEAD_SECONDS = 0.3
# The first picks come from this cheapest share of the pool, so that a search has a model at once.
CHEAP_PICKS, CHEAP_SHARE = 2, 0.3
# No series counts for more than this factor, or clean ones, whose errors span decades, would decide alone.
MOST_GAIN = 2.0


class Stored:
    """One series' candidates: their scores, and the products of their errors on the later rows."""

    def __init__(self, path: Path) -> None:
        saved = np.load(path)
        self.name, self.kind, self.entries = path.stem, str(saved["kind"]), json.loads(str(saved["entries"]))
        self.scores, self.seconds = saved["score"], saved["curves"][:, :, 2].sum(axis=1)
        self.baselines = list(range(len(self.entries), len(self.scores)))
        misses = saved["misses"][:, :: 1 + saved["misses"].shape[1] // SAMPLED].clip(-30, 30).astype(float)
        self.products = misses @ misses.T / misses.shape[1]
        self.least = np.sqrt(np.sort(self.products.diagonal())[2])
        self.cost = cache(self._cost)

    def _cost(self, chosen: frozenset[int]) -> float:
        """The logarithm of the later error, for a mean with the weights that the scores give."""
        members = np.array([*chosen, *self.baselines])
        scores = self.scores[members]
        weights = (scores.min() / scores) ** policy.SCORE_POWER * (scores <= policy.ONE_SERIES.within * scores.min())
        ratio = np.sqrt(weights @ self.products[np.ix_(members, members)] @ weights) / weights.sum() / self.least
        return float(np.log(min(ratio, MOST_GAIN) * max(ratio / MOST_GAIN, 1.0) ** 0.2))


def picked(series: list[Stored]) -> list[int]:
    """Return the portfolio, as places in the pool."""
    price = np.sqrt(OVERHEAD_SECONDS + np.mean([one.seconds for one in series], axis=0))
    chosen: list[int] = []
    while len(chosen) < SIZE:
        costs = np.array(
            [np.mean([one.cost(frozenset([*chosen, place])) for one in series]) for place in range(len(price))]
        )
        gains = np.mean([one.cost(frozenset(chosen)) for one in series]) - costs
        gains = np.where(gains > 0, gains / price, gains)
        gains[chosen] = -np.inf
        if len(chosen) < CHEAP_PICKS:
            gains[price > np.quantile(price, CHEAP_SHARE)] = -np.inf
        chosen.append(int(gains.argmax()))
    return chosen


def main(store: str, *flags: str) -> None:
    stored = [Stored(path) for path in sorted(Path(store).glob("*.npz")) if path.stat().st_size]
    portfolio, rng = {}, np.random.default_rng(0)
    for kind in sorted({one.kind for one in stored}):
        series = [one for one in stored if one.kind == kind]
        chosen, pool = picked(series), len(series[0].entries)
        portfolio[kind] = [series[0].entries[place] for place in chosen]
        rows = []
        for one in series:
            without = picked([other for other in series if other is not one])
            chance = np.mean([one.cost(frozenset(rng.permutation(pool)[:SIZE].tolist())) for _ in range(20)])
            rows.append([one.cost(frozenset(part)) - chance for part in (without, chosen, range(pool), ())])
        left_out, kept_in, whole, plain = np.exp(np.mean(rows, axis=0))
        print(
            f"{kind}, {len(series)} series. Over {SIZE} candidates at random, on {len(rows)} of them: left out "
            f"{left_out:.3f}, kept in {kept_in:.3f}, all {pool} candidates {whole:.3f}, the baselines alone {plain:.3f}"
        )
    if "--write" in flags:
        lists = (
            f' "{kind}": [\n' + ",\n".join(f"  {json.dumps(entry)}" for entry in entries) + "\n ]"
            for kind, entries in portfolio.items()
        )
        Path(narxsearch.search.__file__).with_name("portfolio.json").write_text("{\n" + ",\n".join(lists) + "\n}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
