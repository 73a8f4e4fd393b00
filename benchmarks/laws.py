"""Does the minimal model come back as the law that made the rows? With `--peers`, do SysIdentPy and PySINDy find it?"""

import logging
import re
from collections.abc import Iterable, Iterator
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

SPARE_WEIGHTS = 2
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
            search = Search(target="y", inputs=list(frame.columns[:-1]), simulate=True, test=0, method=method, seed=seed)
            final = local_search(search, frame, seconds=seconds).final_models
            model = final.minimal.model
            found += has_law(law, model), any(has_law(law, each.model) for each in final.front)
            weights.append(model.weights)
            errors.append(
                np.mean((model.simulate(clean, 50)["y"].to_numpy() - clean["y"][50:]) ** 2) ** 0.5 / clean["y"].std()
            )
        totals += found
        yield [name, *found, law.weights, spread(weights), spread(errors)]
    yield [f"all {seeds * len(names)}", *totals, "", "", ""]


def peers_library(frame: pd.DataFrame) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names and values of the terms, and the target's changes."""
    values = {f"{name}1": frame[name].to_numpy()[1:-1] for name in frame} | {"y2": frame["y"].to_numpy()[:-2]}
    variables = [*(name for name in values if name != "y2"), "(y1-y2)"]
    names = ["1", *("*".join(each) for k in (1, 2, 3) for each in combinations_with_replacement(variables, k))]
    names += [function.format(name) for name in variables for function in FUNCTIONS]
    names += [f"{other}*sqrt({name})" for name in variables[:-1] for other in ("1", *variables) if other != name]
    columns = sympy.lambdify(sympy.symbols(list(values)), sympy.sympify(names), [NUMPY, "numpy"])(*values.values())
    distinct: dict[bytes, tuple[str, np.ndarray]] = {}  # On positive values, |x| is x, and so on.
    for name, column in zip(names, np.broadcast_arrays(*columns), strict=True):
        if column.any():
            scaled = column / np.sqrt(np.mean(column**2.0))
            distinct.setdefault(scaled.round(9).tobytes(), (name, scaled))
    names, columns = zip(*distinct.values(), strict=True)
    changes = np.diff(frame["y"])[1:]
    return list(names), np.array(columns).T, changes / changes.std()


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


def peers_table(names: list[str], seeds: int, noise: float) -> Iterator[list[object]]:
    """A peer counts if any of its models has the law, on the measured rows or on smoothed ones."""
    totals = np.zeros(2, dtype=int)
    for name in names:
        law, found = LAWS[name], np.zeros(2, dtype=int)
        for frame in (law.frame(seed, noise) for seed in range(seeds)):
            smoothed = (frame.assign(y=savgol_filter(frame["y"], rows, 3)) for rows in (5, 9, 15))
            libraries = list(map(peers_library, (frame, *smoothed)))
            for place, peer in enumerate((by_sysidentpy, by_pysindy)):
                models = {tuple(terms[k] for k in chosen) for terms, *data in libraries for chosen in peer(*data)}
                found[place] += any(is_found(law, model, len(model)) for model in models)
        totals += found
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
        print_table("Laws found", ["law", "SysIdentPy", "PySINDy"], peers_table(args.laws, args.seeds, args.noise))
    else:
        header = ["law", "minimal", "on the front", "true weights", "weights", "error on new rows"]
        print_table(
            f"Laws found in {args.seconds:g} s of CPU", header, table(args.laws, args.method, args.seeds, args.seconds, args.noise)
        )
