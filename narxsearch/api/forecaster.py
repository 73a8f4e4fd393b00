"""A search as a scikit-learn estimator."""

from dataclasses import fields
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils.validation import check_is_fitted

from narxsearch.api.search import Search
from narxsearch.errors import InputError
from narxsearch.search.spec import check_choice

# These follow from X and y.
FROM_DATA = ("target", "inputs", "reader_version")


class Forecaster(RegressorMixin, BaseEstimator):
    """A search with `fit` and `predict`, for cross-validation in time order, such as by `TimeSeriesSplit`.

    Args:
        model: Which of the search's models predicts: "best" or "minimal".
        **settings: Any keywords of `Search` but `target` and `inputs`.

    Attributes:
        result_ (Result): The search's result, after `fit`.

    Raises:
        TypeError: If a keyword is not one of these.

    Examples:
        >>> forecaster = narxsearch.Forecaster(horizon=24, budget="30s", test=0)
        >>> cross_val_score(forecaster, frame[["temperature"]], frame["load"], cv=TimeSeriesSplit(3, test_size=24))
    """

    def __init__(self, model: str = "best", **settings: Any) -> None:
        self.model, defaults = model, Search()
        for name in self._get_param_names()[1:]:
            setattr(self, name, settings.pop(name, getattr(defaults, name)))
        if settings:
            raise TypeError(f"Forecaster() got an unexpected keyword argument {min(settings)!r}")

    @classmethod
    def _get_param_names(cls) -> list[str]:
        return ["model", *(field.name for field in fields(Search) if field.name not in FROM_DATA)]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return `model` and every keyword, by name."""
        return {name: getattr(self, name) for name in self._get_param_names()}

    def clone(self) -> "Forecaster":
        """Return a forecaster with the same settings that is not fitted."""
        return clone(self)

    def fit(self, X: Any, y: Any) -> "Forecaster":
        """Run the search, and keep the rows as the history that `predict` goes on from.

        Args:
            X: The inputs by row, or None. A date index or a column of dates is the clock.
            y: The target, or a column for each of several.

        Returns:
            This forecaster.

        Raises:
            InputError: If X and y differ in length or share a name, or as `Search.run` does.
        """
        settings = self.get_params()
        check_choice("model", settings.pop("model"), ("best", "minimal"))
        targets = _frame(y, "y")
        given = targets[[]] if X is None else _frame(X, "x")
        if len(given) != len(targets) or given.columns.isin(targets.columns).any():
            raise InputError("X and y must have the same number of rows, and no column's name in common.")
        self.history_ = given.assign(**{name: targets[name].to_numpy() for name in targets})
        past = Search(past_inputs=settings["past_inputs"]).past_inputs
        taken = [*(past.split(",") if isinstance(past, str) else past), *str(settings["time"]).split(",")]
        inputs = [name for name in given if name not in taken and given[name].dtype.kind != "M"]
        self.result_ = Search(target=list(targets), inputs=inputs, **settings).run(self.history_)
        return self

    def predict(self, X: Any = None) -> np.ndarray:
        """Predict the rows that follow those of `fit`, all from the end of that history.

        Args:
            X: The inputs of those rows, with the columns that `fit` had. Without it, one horizon is forecast.

        Returns:
            A value for each row, or an array of rows by targets if there are several.

        Raises:
            InputError: If X is dated and does not come after the history.
        """
        check_is_fitted(self)
        model, history = getattr(self.result_, self.model), self.history_
        if X is None:
            predicted = model.forecast(history)
        else:
            rows = pd.concat([history, _frame(X, "x")])
            clocks = [rows.index, *(pd.Index(rows[name]) for name in rows)]
            dates = [clock for clock in clocks if isinstance(clock, pd.DatetimeIndex | pd.PeriodIndex)]
            if any(clock[len(history) :].min() <= clock[: len(history)].max() for clock in dates):
                raise InputError("X must come after the rows that were fitted. Split in time order.")
            predicted = model.simulate(rows).tail(len(rows) - len(history))
        values = predicted[list(model.roles.targets)].to_numpy()
        return values[:, 0] if values.shape[1] == 1 else values


def _frame(values: Any, prefix: str) -> pd.DataFrame:
    """Return a pandas frame whose columns all have names."""
    if not isinstance(values, pd.DataFrame | pd.Series):
        values = nw.from_native(values, pass_through=True, eager_only=True, allow_series=True)
    frame = pd.DataFrame(values.to_pandas() if isinstance(values, nw.DataFrame | nw.Series) else values)
    return frame.rename(columns=lambda name: name if isinstance(name, str) and name else f"{prefix}{name}")
