"""How long each input takes to reach the targets, by sliding a small linear model of it along the lags."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.optimize import least_squares
from scipy.signal import lfilter

from narxsearch.series.lags import autocorrelation
from narxsearch.series.recordings import Span

# Every scheme of lags reaches over a shorter dead time, and so does a model's own order.
SHORTEST, LONGEST = 4, 1000
# A signal is read at its last rows, and through low-pass filters with these time constants for its slower effects.
INPUT_ROWS, TARGET_ROWS, TIME_CONSTANTS = 2, 3, (2.0, 5.0, 15.0, 50.0)
# The latest rows are read: this many over the number of pairs of an input and a target, within these bounds.
CELLS, FEWEST_ROWS, MOST_ROWS, MOST_PAIRS = 24_000, 1500, 15_000, 48
# A gain counts from this many residual variances on. Of that gain, the lags before the dead time may add this share.
CLEAR_GAIN, EARLY_SHARE = 40.0, 0.2
# Shifts whose errors differ by this share are alike. A process model is heeded if it leaves no more of the variance.
SLACK, UNEXPLAINED = 0.02, 0.15
# A shift must cut the squared error to the first share, and to the second if the targets' past does not confirm it.
WORTHWHILE, DECISIVE = 0.9, 0.5
# A gain must outlast the loss of its best block of rows. An input repeats where its autocorrelation returns to this.
BLOCKS, REPEATS = 10, 0.9


def find_dead_times(inputs: np.ndarray, targets: np.ndarray, spans: Sequence[Span], longest: int) -> list[int]:
    """Return, for each input, the rows by which its taps can be delayed: 0 unless the evidence is clear.

    An input has a dead time if an ARX model predicts clearly better with that input delayed, and the lags that this
    skips add next to nothing. The result is a row or so short, to be safe.

    Both arrays are [signal, row], and `targets` may have gaps.
    """
    shifts, pairs = [0] * len(inputs), len(inputs) * len(targets)
    if not 0 < pairs <= MOST_PAIRS:
        return shifts
    count = int(np.clip(CELLS // pairs, FEWEST_ROWS, MOST_ROWS))
    rows = np.concatenate([np.arange(*span) for span in spans])[-count:]
    age = np.concatenate([np.arange(span.rows) for span in spans])[-count:]
    age = np.minimum(age, np.arange(len(age)))
    longest = min(longest, LONGEST, int(age.max()) // 4)
    wanted = targets[:, rows]
    known = np.isfinite(wanted).all(axis=0)
    scored = np.flatnonzero(known & np.roll(known, 1) & (age >= longest + TARGET_ROWS))
    banks = [_bank(values[rows], INPUT_ROWS) for values in inputs]
    if longest < SHORTEST or len(scored) < 4 * (len(inputs) + len(targets)) * (TARGET_ROWS + len(TIME_CONSTANTS)):
        return shifts
    held = wanted[:, np.maximum.accumulate(np.where(known, np.arange(len(rows)), known.argmax()))]
    own = np.vstack([_bank(values, TARGET_ROWS)[:, scored - 1] for values in held])
    wanted, periods = wanted[:, scored], [_period(values[rows]) for values in inputs]

    # While one input's dead time is unknown, its effect is noise to the others. So they are gone through twice.
    for _ in range(min(len(inputs), 2)):
        before = list(shifts)
        for index, bank in enumerate(banks):
            if len(bank):
                others = (each[:, scored - shifts[other]] for other, each in enumerate(banks) if other != index)
                rest = np.vstack([np.ones(len(scored)), *others])
                if found := _clear_shifts(bank, own, rest, wanted, scored, longest, periods[index]):
                    target, near = found
                    shifts[index] = _refined(inputs[index, rows], rest, wanted[target], scored, near)
                else:
                    shifts[index] = 0
        if shifts == before:
            break
    return shifts


def _clear_shifts(
    bank: np.ndarray,
    own: np.ndarray,
    rest: np.ndarray,
    wanted: np.ndarray,
    scored: np.ndarray,
    longest: int,
    period: float,
) -> tuple[int, np.ndarray] | None:
    """As `_best_shifts`, if they are clearly better than none. `own` is the targets' past, `rest` the other inputs."""
    # Delayed by most of its period, an input looks as if it were read ahead. And a repetition is no new evidence.
    longest, least_gain = int(min(longest, period / 2)), CLEAR_GAIN * max(1, len(scored) / period)

    def scan(past: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The other inputs enter by their summed effect, so that their number does not multiply the cost.
        effects = _weights(np.vstack([rest, past, bank[:, scored]]), wanted)[:, : len(rest)] @ rest
        return _losses(bank, np.vstack([rest[:1], past, effects]), wanted, scored, longest)

    def is_clear(past: np.ndarray, shift: int) -> bool:
        early, late = bank[:, scored], bank[:, scored - shift]
        return shift >= SHORTEST and _is_clear(np.vstack([rest, past]), early, late, wanted, least_gain)

    (without_input, one_step), (variance, alone) = scan(own), scan(own[:0])
    target, near = _best_shifts(without_input, one_step, len(scored))
    # A daily cycle that both signals share gives small gains at many shifts.
    worthwhile = any(losses[near[0], target] < WORTHWHILE * losses[0, target] for losses in (one_step, alone))
    if worthwhile and is_clear(own, near[0]):
        return target, near
    # A smooth target's own past predicts it whatever the shift. Then the input alone decides, if it explains nearly
    # all. Those errors are far from white, so only a large gain counts.
    target, near = _best_shifts(variance, alone, len(scored))
    left = alone[near[0], target]
    decisive = left < min(UNEXPLAINED * variance[target], DECISIVE * alone[:SHORTEST, target].min())
    harmless = (one_step[near[0]] <= (1 + SLACK) * one_step[0]).all()
    if not (decisive and harmless and is_clear(own[:0], near[0])):
        return None
    # Filters can predict so smooth an input, and so make up for too long a shift. Earlier ones stay in the running.
    return target, np.arange(3 * near[0] // 4, near[-1] + 1)


def _bank(values: np.ndarray, rows: int) -> np.ndarray:
    """Orthonormal signals that span the last `rows` values and the filtered ones."""
    moved = values - values[0]
    recent = [np.r_[np.zeros(lag), moved[: len(moved) - lag]] for lag in range(rows)]
    bank = np.array([*recent, *(lfilter([1 / time], [1, 1 / time - 1], moved) for time in TIME_CONSTANTS)])
    return _orthonormal(bank - bank.mean(axis=1, keepdims=True))


def _orthonormal(signals: np.ndarray) -> np.ndarray:
    signals = signals / np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-300)
    sizes, directions = np.linalg.eigh(signals @ signals.T)
    kept = sizes > 1e-11
    return np.asarray((directions[:, kept] / np.sqrt(sizes[kept])).T @ signals)


def _period(values: np.ndarray) -> float:
    """The rows after which an input repeats itself or its negative; infinite if it does not."""
    reach = len(values) // 2
    likeness = np.abs(autocorrelation(values, reach)) / (1 - np.arange(reach + 1) / len(values))
    again = np.flatnonzero((likeness > REPEATS) & (np.minimum.accumulate(likeness) < REPEATS / 2))
    return float(again[0]) if len(again) else np.inf


def _weights(terms: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    products = terms @ terms.T
    return np.linalg.solve(products + np.diag(1e-12 * products.diagonal() + 1e-14), terms @ wanted.T).T


def _losses(
    bank: np.ndarray, base: np.ndarray, wanted: np.ndarray, scored: np.ndarray, longest: int
) -> tuple[np.ndarray, np.ndarray]:
    """The squared errors of a regression on `base`, by target, and [shift, target] with the shifted bank beside it."""
    basis, size = _orthonormal(base), fft.next_fast_len(bank.shape[1], real=True)
    left = wanted - wanted @ basis.T @ basis
    placed = np.zeros((1 + len(basis) + len(left), bank.shape[1]))
    placed[:, scored] = np.vstack([np.ones(len(scored)), basis, left])
    mask, *_ = spectra = fft.rfft(placed, size)

    def slid(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        return np.asarray(fft.irfft(later * fft.rfft(earlier, size).conj(), size)[:, : longest + 1])

    gram = np.array([slid(mask, signal * bank) for signal in bank]).transpose(2, 0, 1)
    shared, useful = np.split(np.array([slid(spectra[1:], s) for s in bank]).transpose(2, 0, 1), [len(basis)], axis=2)
    gram = gram - shared @ shared.transpose(0, 2, 1) + 1e-9 * np.eye(len(bank))
    without = (left**2).sum(axis=1) + 1e-300
    return without, np.maximum(without - (useful * np.linalg.solve(gram, useful)).sum(axis=1), 1e-6 * without)


def _best_shifts(without: np.ndarray, losses: np.ndarray, rows: int) -> tuple[int, np.ndarray]:
    """The target that the input reaches first, and the shifts that are about as good for it as the best one."""
    best = losses.min(axis=0)
    reached = without - best > CLEAR_GAIN * best / rows
    near = losses <= best + np.maximum(CLEAR_GAIN / 4 * best / rows, SLACK * np.minimum(best, without - best))
    target = int(np.where(reached, near.argmax(axis=0), len(losses)).argmin())
    return target, np.flatnonzero(near[:, target] | ~reached[target])


def _refined(values: np.ndarray, rest: np.ndarray, wanted: np.ndarray, scored: np.ndarray, near: np.ndarray) -> int:
    """A smooth input fits many shifts alike. Choose among them by a process model: two lags and a dead time."""
    if near[-1] - near[0] <= INPUT_ROWS:
        return int(max(near[0], near[-1] - 1))
    basis, rows = _orthonormal(rest), np.arange(len(values))
    wanted = wanted - basis @ wanted @ basis

    def misses(settings: np.ndarray) -> np.ndarray:
        response = values - values[0]
        for pole in np.exp(-np.exp(-settings[1:])):
            response = lfilter([1 - pole], [1, -pole], response)
        response = np.interp(scored - settings[0], rows, response)
        response -= basis @ response @ basis
        return np.asarray(wanted - response * (response @ wanted) / (response @ response + 1e-300))

    start, bounds = [near.mean(), 3.0, 0.5], ([near[0], -2, -2], [near[-1] + INPUT_ROWS, 8, 8])
    fit = least_squares(misses, start, bounds=bounds, max_nfev=15)
    if 2 * fit.cost > UNEXPLAINED * (wanted @ wanted):
        return int(near[0])
    return int(max(near[near < round(fit.x[0])], default=near[0]))


def _is_clear(base: np.ndarray, early: np.ndarray, late: np.ndarray, wanted: np.ndarray, least_gain: float) -> bool:
    """Whether the late taps beat the early ones, by more than one event can give, and leave them nothing to add."""

    def squares(*banks: np.ndarray) -> np.ndarray:
        terms = np.vstack([base, *banks])
        return np.asarray((wanted - _weights(terms, wanted) @ terms) ** 2)

    delayed = squares(late)
    gains, added = (
        (more - less) / (delayed.mean(axis=1, keepdims=True) + 1e-300)
        for more, less in ((squares(early), delayed), (delayed, squares(early, late)))
    )
    blocks = np.array([part.sum() for part in np.array_split(gains, BLOCKS, axis=1)])
    return bool(blocks.sum() - blocks.max() > least_gain and added.sum() < EARLY_SHARE * blocks.sum())
