"""Fitting the effects of signed inputs: non-negative least squares with autoregressive errors (Cochrane and Orcutt)."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from narxsearch.models.graph import Network
from narxsearch.reading.panel import counting
from narxsearch.series.recordings import Span
from narxsearch.training.signs.effects import Effects, Term, effect_values
from narxsearch.training.training_set import TrainingSet

MOST_ROWS, ROUNDS = 12_000, 3
RECENT_LAGS, MOST_LAGS, MOST_DELAYS = 7, 15, 8
TIME_CONSTANTS = (1.5, 4.0, 10.0, 25.0, 60.0)
HINGES = (("below", -1.0), ("below", 0.0), ("above", 0.0), ("above", 1.0))


def fitted_effects(network: Network, training: TrainingSet, most: int) -> Effects:
    """Return each target's effect, of at most `most` terms. The network shows which delays may matter."""
    history, actual = training.signals.history, training.signals.actual
    spans = _latest(training.spans)
    starts, stops = np.array(spans).T
    age = counting(stops - starts)
    rows = np.repeat(starts, stops - starts) + age
    read = network.lags()
    terms = [term for channel in training.signs for term in _terms(channel, network, history[channel, rows])]
    shortest = training.shortest_delays or (0,) * len(history)
    others = [channel for channel in range(network.first_target) if channel not in training.signs]
    others = sorted(others, key=lambda channel: channel > 0 and channel not in read)[: 1 + len(rows) // 10]
    known = np.array([history[channel, rows - np.minimum(shortest[channel], age)] for channel in others])
    inputs = np.ascontiguousarray(history[1 : network.first_target, rows])
    packed = [Span(int(end - span.rows), int(end)) for span, end in zip(spans, np.cumsum(stops - starts), strict=True)]
    table = np.vstack([known, effect_values([{term: 1.0} for term in terms], inputs, packed)])

    effects = []
    for target, values in enumerate(actual[:, rows]):
        delays = [int(delay) for delay in read.get(network.first_target + target, ())]
        lags = sorted({*range(1, RECENT_LAGS + 1), *delays, *(delay + 1 for delay in delays)})
        lags = [lag for lag in lags if lag <= np.median(stops - starts) / 4]
        # The recent ones, and the longest, which are the seasons.
        lags = lags if len(lags) <= MOST_LAGS else lags[:RECENT_LAGS] + lags[RECENT_LAGS - MOST_LAGS :]
        signs = [training.signs[term.channel][target] for term in terms]
        weights = _regression(table, values, age, lags, terms, signs, most)
        effects.append({term: float(weight) for term, weight in zip(terms, weights, strict=True) if weight})
    return effects


def _latest(spans: Sequence[Span]) -> list[Span]:
    """The first spans, each cut to its latest rows, up to about MOST_ROWS in all."""
    cut = [Span(max(start, stop - MOST_ROWS), stop) for start, stop in spans]
    return cut[: 1 + int(np.searchsorted(np.cumsum([span.rows for span in cut]), MOST_ROWS))]


def _terms(channel: int, network: Network, values: np.ndarray) -> list[Term]:
    """The terms on offer for one input. Only a network with hidden units is given hinges."""
    read = [int(delay) for delay in network.lags().get(channel, [0])][:MOST_DELAYS]
    first, curved = read[0], network.hidden and len(np.unique(values)) > 2
    return [
        *(Term(channel, delay) for delay in sorted({0, 1, *read, first + 1, first + 2})),
        *(Term(channel, first, *hinge) for hinge in (HINGES if curved else ())),
        *(Term(channel, first, shape, rows) for shape in ("lag", "lags") for rows in TIME_CONSTANTS),
    ]


def _regression(
    table: np.ndarray,
    values: np.ndarray,
    age: np.ndarray,
    lags: list[int],
    terms: list[Term],
    signs: list[int],
    most: int,
) -> np.ndarray:
    """The weights of the terms, which are the table's last rows. `age` counts the rows within each span."""
    free, longest, places = len(table) - len(terms), max(lags, default=0), np.arange(len(values))
    # In a gap every column holds the last measured row, so the relation among them stays true.
    held = np.maximum.accumulate(np.where(np.isnan(values), 0, places))
    table = np.nan_to_num(np.vstack([table, values]))[:, held]
    begun = (places - held <= age) & ~np.isnan(values[held])
    scored = (~np.isnan(values) & (age >= longest) & np.roll(begun, longest))[longest:]
    weights, left = np.zeros(len(terms)), table[-1]
    for _ in range(ROUNDS if scored.sum() > free + len(lags) + 2 else 0):
        past = np.array([left[longest - lag : len(left) - lag] for lag in (0, *lags)])[:, scored]
        past = past - past.mean(axis=1, keepdims=True)
        products, white = past @ past.T, table[:, longest:].copy()
        for lag, factor in zip(lags, _solved(products[1:, 1:], products[1:, 0]), strict=True):
            white -= factor * table[:, longest - lag : len(left) - lag]
        products = (white := white[:, scored]) @ white.T
        explained = _solved(products[:free, :free], products[:free, free:])
        remaining = products[free:, free:] - products[free:, :free] @ explained
        weights = _sparse(remaining, int(scored.sum()), terms, signs, most)
        left = table[-1] - weights @ table[free:-1] - (explained[:, -1] - explained[:, :-1] @ weights) @ table[:free]
    return weights


def _ridged(products: np.ndarray) -> np.ndarray:
    return products + (1e-9 * products.trace() + 1e-9) * np.eye(len(products))


def _solved(products: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.linalg.solve(_ridged(products), wanted)


def _sparse(products: np.ndarray, rows: int, terms: list[Term], signs: list[int], most: int) -> np.ndarray:
    """Weights of these signs, less the terms that do not pay their way.

    An input's present value pays Akaike's price, and any other term Schwarz's too, since it was one of many on offer.
    """
    factor = np.linalg.cholesky(_ridged(products[:-1, :-1]))
    wanted = solve_triangular(factor, products[:-1, -1], lower=True)
    noise = max(products[-1, -1] - wanted @ wanted, 0.0) + 1e-8 * products[-1, -1] + 1e-300
    plain = np.array([term == Term(term.channel, 0) for term in terms])
    options = [(place, side) for place, sign in enumerate(signs) for side in ([sign] if sign else [1, -1])]

    def fit(offered: list[tuple[int, int]]) -> tuple[float, np.ndarray]:
        weights, distance = np.zeros(len(terms)), float(np.linalg.norm(wanted))
        if offered:
            places, sides = np.array(offered).T
            sizes, distance = nnls(factor.T[:, places] * sides, wanted, maxiter=100 * len(offered))
            np.add.at(weights, places, sizes * sides)
        return rows * np.log(noise + distance**2) + (2 + np.log(rows) * ~plain) @ (weights != 0), weights

    cost, weights = fit(options)
    options = [(place, side) for place, side in options if weights[place] or plain[place]]
    while weights.any():
        fewer = [[option for option in options if option[0] != place] for place in np.flatnonzero(weights)]
        (lower, others), rest = min(((fit(each), each) for each in fewer), key=lambda entry: entry[0][0])
        if lower > cost and np.count_nonzero(weights) <= most:
            break
        cost, weights, options = lower, others, rest
    return weights
