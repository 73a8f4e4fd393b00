"""Does the minimal model come back as the law that made the rows? With `--peers`, do SysIdentPy and PySINDy find it?"""

import logging
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import sympy
from scipy.signal import savgol_filter

from benchmarks.generated_laws import LAWS, Law
from benchmarks.local import local_search
from benchmarks.papers.protocol import arguments, print_table, spread
from narxsearch.api.search import Search
from narxsearch.export.equations import equations
from narxsearch.models.model import FittedModel
from narxsearch.selection.policy import ONE_SERIES, SMALL

SPARE_WEIGHTS, WARMUP = 2, 50
THRESHOLDS = ("saturation", "deadzone")
# The peers' functions of each variable. They are told the true thresholds.
FUNCTIONS = ("sign({0})", "Abs({0})", "{0}*Abs({0})", "sin({0})", "{0}**4", "saturation({0}/1.2)", "deadzone({0}/0.7)")
NUMPY = {
    "saturation": lambda x: x.clip(-1, 1),
    "deadzone": lambda x: x - x.clip(-1, 1),
    "sqrt": lambda x: x.clip(0) ** 0.5,
}


def terms_of(expressions: Iterable[str]) -> set[sympy.Expr]:
    """The expanded terms, without coefficients and thresholds. A sine's frequency counts as 1 within 5 %."""

    def plain(call: sympy.Expr) -> sympy.Expr:
        factor, rest = call.args[0].as_coeff_Mul()
        return call.func(rest) if call.func != sympy.sin or abs(factor - 1) < 0.05 else call

    found = set()
    for expression in map(sympy.sympify, expressions):
        expression = expression.replace(lambda part: part.func.__name__ in (*THRESHOLDS, "sin"), plain)
        found |= {part.as_coeff_Mul()[1] for part in sympy.Add.make_args(expression.expand())}
    return found


def is_found(law: Law, expressions: Iterable[str], weights: int) -> bool:
    return weights <= law.weights + SPARE_WEIGHTS and terms_of(law.terms) <= terms_of(expressions)


def has_law(law: Law, model: FittedModel) -> bool:
    """Whether the equation that `show` prints for the target holds the law's terms."""
    lines = [line.removeprefix("y_hat(t) = ") for line in equations(model) if line.startswith("y_hat(t) = ")]
    named = (re.sub(r"(\w+?)(?:_hat)?\(t-?(\d*)\)", r"\1\2", line).replace("abs", "Abs") for line in lines)
    return is_found(law, named, model.weights)


def table(names: list[str], method: str, seeds: int, seconds: float, noise: float) -> Iterator[list[object]]:
    logging.getLogger("narxsearch").setLevel(logging.ERROR)
    totals = np.zeros(2, dtype=int)
    for name in names:
        law, found, weights, errors = LAWS[name], np.zeros(2, dtype=int), [], []
        for seed in range(seeds):
            frame, clean = law.frame(seed, noise), law.frame(1000 + seed, 0.0)
            search = Search(
                target="y", inputs=list(frame.columns[:-1]), simulate=True, test=0, method=method, seed=seed
            )
            final = local_search(search, frame, seconds=seconds).final_models
            model = final.minimal.model
            found += has_law(law, model), any(has_law(law, each.model) for each in final.front)
            weights.append(model.weights)
            errors.append(
                np.mean((model.simulate(clean, WARMUP)["y"].to_numpy() - clean["y"][WARMUP:]) ** 2) ** 0.5
                / clean["y"].std()
            )
        totals += found
        yield [name, *found, law.weights, spread(weights), spread(errors)]
    yield [f"all {seeds * len(names)}", *totals, "", "", ""]


def peers_library(frame: pd.DataFrame) -> tuple[list[str], Callable[..., np.ndarray]]:
    """The terms' names, and the function from y1, y2 and the inputs to their values [row, term]."""
    signals = ["y1", "y2", *(f"{name}1" for name in frame.columns[:-1])]
    variables = [*signals[2:], "y1", "(y1-y2)"]
    names = ["1", *("*".join(each) for k in (1, 2, 3) for each in combinations_with_replacement(variables, k))]
    names += [function.format(name) for name in variables for function in FUNCTIONS]
    names += [f"{other}*sqrt({name})" for name in variables[:-1] for other in ("1", *variables) if other != name]
    terms = sympy.lambdify(sympy.symbols(signals), sympy.sympify(names), [NUMPY, "numpy"])
    distinct: dict[bytes, int] = {}  # On positive values, |x| is x, and so on.
    for place, column in enumerate(np.broadcast_arrays(*terms(*lagged(frame)))):
        if column.any():
            distinct.setdefault((column / np.abs(column).max()).round(9).tobytes(), place)
    kept = list(distinct.values())
    return [names[place] for place in kept], lambda *rows: np.array(np.broadcast_arrays(*terms(*rows)))[kept].T


def lagged(frame: pd.DataFrame) -> list[np.ndarray]:
    *inputs, y = frame.to_numpy().T
    return [y[1:-1], y[:-2], *(each[1:-1] for each in inputs)]


def free_run_errors(frame: pd.DataFrame, library: Callable[..., np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The RMSE of each model, whose `weights` [model, term] give the target's change."""
    (*inputs, y), squares = frame.to_numpy().T, np.zeros(len(weights))
    last, before = np.full((2, len(weights)), y[[1, 0], None])
    with np.errstate(all="ignore"):
        for row in range(2, len(y)):
            terms = library(last, before, *(each[row - 1 : row] for each in inputs))
            last, before = last + (terms * weights).sum(axis=1), last
            squares += (last - y[row]) ** 2 * (row >= WARMUP)
    return np.nan_to_num(np.sqrt(squares / len(y)), nan=np.inf)


def by_sysidentpy(columns: np.ndarray, changes: np.ndarray) -> Iterator[np.ndarray]:
    """Forward regression by orthogonal least squares, stopped after each term."""
    from sysidentpy.model_structure_selection import FROLS

    model = FROLS(order_selection=False, n_terms=10)
    order = model.error_reduction_ratio(columns, np.r_[np.zeros(model.max_lag), changes][:, None], 10)[1]
    return (order[:count] for count in range(1, 11))


def by_pysindy(columns: np.ndarray, changes: np.ndarray) -> Iterator[np.ndarray]:
    """Sequentially thresholded least squares, at each of many thresholds and ridges."""
    from pysindy import STLSQ

    for threshold in np.geomspace(0.01, 3, 25):
        for alpha in (1e-3, 0.05, 5.0):
            yield np.flatnonzero(STLSQ(threshold=threshold, alpha=alpha).fit(columns, changes).coef_)


def peer_finds(law: Law, frame: pd.DataFrame, peer: Callable[..., Iterator[np.ndarray]]) -> tuple[bool, bool]:
    """Whether the peer's best model has the law, and whether any has. It fits the measured rows, and smoothed ones.

    The best is chosen by its free run, with the minimal model's price on size.
    """
    (names, library), models = peers_library(frame), []
    for rows in (frame, *(frame.assign(y=savgol_filter(frame["y"], width, 3)) for width in (5, 9, 15))):
        columns, changes = library(*lagged(rows)), np.diff(rows["y"])[1:]
        sizes = np.sqrt(np.mean(columns**2, axis=0)) + 1e-300
        for chosen in {tuple(each) for each in peer(columns / sizes, changes / changes.std()) if len(each)}:
            models.append(np.zeros(len(names)))
            models[-1][list(chosen)] = np.linalg.lstsq((columns / sizes)[:, chosen], changes)[0] / sizes[list(chosen)]
    weights = np.array(models)
    costs = np.log(free_run_errors(frame, library, weights)) + ONE_SERIES.size_price * np.log(
        SMALL + (weights != 0).sum(1)
    )
    found = (is_found(law, np.array(names)[row != 0].tolist(), (row != 0).sum()) for row in weights[costs.argsort()])
    return (best := bool(next(found))), best or any(found)


def peers_table(names: list[str], seeds: int, noise: float) -> Iterator[list[object]]:
    totals = np.zeros(4, dtype=int)
    for name in names:
        law, peers = LAWS[name], (by_sysidentpy, by_pysindy)
        runs = [[peer_finds(law, law.frame(seed, noise), peer) for peer in peers] for seed in range(seeds)]
        totals += (found := np.sum(runs, axis=0).ravel())
        yield [name, *found]
    yield [f"all {seeds * len(names)}", *totals]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.set_defaults(seeds=1)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--noise", type=float, default=0.03, help="as a share of the target's standard deviation")
    parser.add_argument("--laws", nargs="+", default=list(LAWS), choices=list(LAWS), metavar="LAW")
    parser.add_argument("--peers", action="store_true", help="needs `pip install sysidentpy pysindy`")
    args = parser.parse_args()
    if args.peers:
        print_table(
            "Laws found",
            ["law", "SysIdentPy", "any of its models", "PySINDy", "any of its models"],
            peers_table(args.laws, args.seeds, args.noise),
        )
    else:
        header = ["law", "minimal", "on the front", "true weights", "weights", "error on new rows"]
        print_table(
            f"Laws found in {args.seconds:g} s of CPU",
            header,
            table(args.laws, args.method, args.seeds, args.seconds, args.noise),
        )
