"""A model as users hold it, and the functions that open and export one."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from narxsearch.api.keywords import naming_keywords
from narxsearch.models.extraction import pooled_networks, series_model
from narxsearch.models.file import read_model, write_model
from narxsearch.models.model import FittedModel
from narxsearch.prediction import tables
from narxsearch.prediction.reading_rows import Start
from narxsearch.prediction.tables import Levels
from narxsearch.prediction.total_rows import sample_with_totals, table_with_totals
from narxsearch.reading.formats.frames import like_source
from narxsearch.reading.options import ReadOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.signal import StateSpace


@dataclass(repr=False, eq=False)
class Model(FittedModel):
    """One network or an ensemble, with all that it needs to run on raw data. It comes from a search or from `load`.

    Its methods take `data` as `Search.run` does. A polars frame or an Arrow table gives the same kind back, and
    anything else gives a pandas frame. In a notebook, a model displays as a table of its columns and a diagram.

    Attributes:
        weights (int): How many numbers were trained, biases too.
        hidden (int): The number of hidden units.
        lags (dict[str, list[float]]): The delays, in rows, at which each column is read.
        calendar (list[str]): The calendar terms that are read.
        horizon (int | None): The rows ahead that it was made for, or None if it was made for free runs.

    Examples:
        >>> model = narxsearch.load("runs/load/best.json")
        >>> model.forecast("load.csv", level=80)
    """

    _file: Path | None = None  # from which it was loaded

    @naming_keywords()
    def forecast(
        self, data: Any, horizon: int | None = None, level: Levels = (), quantiles: Levels = (), **reading: Any
    ) -> Any:
        """Predict the rows after the last one that has a target.

        Args:
            data: The history. If the model has known inputs, later rows hold them and leave the target empty.
            horizon: The rows ahead. By default the model's own, or for a free-run model as far as the rows go.
            level: One or several levels of prediction intervals, in per cent.
            quantiles: One or several shares, such as 0.1. Each adds a column such as `load_q0.1`.
            **reading: How to read `data`, if not as the search did: `time`, `missing` and so on, as for `Search`.

        Returns:
            A frame with `time` (or `row`), each target, and bounds such as `load_lo_80` and `load_hi_80`.
            For many series it is one long frame, led by their ids. Any totals follow, with `*` for a summed id.

        Raises:
            InputError: If the data cannot be read, or lacks a column or an input's values for the rows ahead.

        Examples:
            >>> model.forecast(frame, horizon=12, level=[80, 95])
        """
        model = self._reading_with(reading)
        found = tables.predictions_ahead(model, data, horizon)
        return like_source(table_with_totals(model, found, level, quantiles), data)

    @naming_keywords()
    def simulate(
        self, data: Any, warmup: int | None = None, level: Levels = (), quantiles: Levels = (), **reading: Any
    ) -> Any:
        """Run free on the inputs: read the targets in the first rows only, and predict all others.

        Args:
            data: The inputs, and the targets for the warm-up.
            warmup: The rows whose targets are read. By default those that have a target, if later ones have none,
                and otherwise as many as the search used.
            level: One or several levels of prediction intervals, in per cent.
            quantiles: One or several shares, such as 0.1. Each adds a column such as `load_q0.1`.
            **reading: As for `forecast`.

        Returns:
            A frame as from `forecast`, for the rows after the warm-up.

        Raises:
            InputError: If the data cannot be read or lacks an input, or the warm-up leaves no row.

        Examples:
            >>> model.simulate("run2.csv", warmup=50, level=95)
        """
        model = self._reading_with(reading)._chosen()
        return like_source(tables.simulate(model, data, warmup, level, quantiles), data)

    @naming_keywords()
    def backtest(
        self,
        data: Any,
        start: Start,
        stride: int | None = None,
        level: Levels = (),
        horizon: int | None = None,
        online: bool = False,
        quantiles: Levels = (),
        **reading: Any,
    ) -> Any:
        """Forecast from many past origins, beside what then happened.

        A saved model was fitted on all the rows of its search, so only later rows make a fair test.

        Args:
            data: The history and the rows to predict.
            start: The first row to predict: its number from 0, `-N` for the last N rows, or a time such as
                "1959-01-01". A whole number is a row if there is such a row, and otherwise a year or a time.
                Of many series, rows are counted within each.
            stride: The rows between origins. By default the horizon.
            level: One or several levels of prediction intervals, in per cent.
            horizon: The rows ahead. By default the model's own.
            online: Whether a copy of the model learns from each row once it is past, as in `update`.
            quantiles: One or several shares, such as 0.1. Each adds a column such as `load_q0.1`.
            **reading: As for `forecast`.

        Returns:
            A frame as from `forecast`, then `origin`, `step` (from 1) and measurements such as `load_actual`.

        Raises:
            InputError: If the data cannot be read, `start` lies outside it, or the result would be too large.

        Examples:
            >>> model.backtest("airline.csv", start="1959-01-01")
        """
        model = self._reading_with(reading)
        model = model._chosen() if online else model
        found = tables.predictions_from(model, data, start, stride, horizon, online)
        return like_source(table_with_totals(model, found, level, quantiles, compare=True), data)

    @naming_keywords()
    def sample(self, data: Any, paths: int, seed: int = 0, horizon: int | None = None, **reading: Any) -> Any:
        """Draw possible futures of the rows that `forecast` predicts.

        Each value has the forecast's quantiles. Within a path, errors hang together over the steps, the targets and
        the series as the model's errors on the history did. So sums over a path have a distribution too.

        Args:
            data: As for `forecast`.
            paths: How many futures to draw.
            seed: The same seed and data give the same paths.
            horizon: As for `forecast`.
            **reading: As for `forecast`.

        Returns:
            A frame as from `forecast` for each path in turn, with a last column `path`, from 1.

        Raises:
            InputError: As `forecast` does, or if the result would be too large.

        Examples:
            >>> model.sample(frame, paths=500).groupby("path")["load"].sum().quantile(0.9)
        """
        return like_source(sample_with_totals(self._reading_with(reading), data, paths, seed, horizon), data)

    @naming_keywords()
    def explain(self, data: Any, horizon: int | None = None, **reading: Any) -> Any:
        """Split each forecast into a base and a part for each input, the calendar terms and the public holidays.

        The base is the forecast with every input at its usual value. The parts are Shapley values.

        Args:
            data: As for `forecast`.
            horizon: As for `forecast`.
            **reading: As for `forecast`.

        Returns:
            A frame as from `forecast`, with columns such as `load_base` and `load_from_price` that sum to `load`.

        Raises:
            InputError: As `forecast` does.

        Examples:
            >>> model.explain(frame)["units_from_promotion"]
        """
        from narxsearch.prediction.explanation import explain

        return like_source(explain(self._reading_with(reading), data, horizon), data)

    @naming_keywords()
    def score(self, data: Any, start: Start | None = None, **reading: Any) -> dict[str, Any]:
        """Score the model on a recording, beside plain baselines, and test its residuals.

        It does the task that it was made for: one free run, or forecasts end to end as in `backtest`. Only rows that
        it has not learnt from make a fair test.

        Args:
            data: The inputs and the measured targets.
            start: The first row to score, as for `backtest`. By default the first after the model's warm-up.
            **reading: As for `forecast`.

        Returns:
            A dictionary with `rows`, `series`, `horizon` and `targets`. Under `targets`, each name has `rmse`, `mae`
            and `fit`; the same for each of the `baselines`; and `residuals`, which says whether they are `white`, and
            whether they are `independent` of each of the `inputs`.

        Raises:
            InputError: If the data cannot be read, or has no measured target from `start` on.

        Examples:
            >>> model.score("next_month.csv")["targets"]["level"]["rmse"]
        """
        from narxsearch.report.scores import score

        return score(self._reading_with(reading)._chosen(), data, start)

    @naming_keywords()
    def update(self, rows: Any, start: Start | None = None, **reading: Any) -> "Model":
        """Go on learning from new rows, in place and without a search. The graph, scaling and intervals stay.

        A model keeps no data, so the new rows must come with as many earlier ones as it looks back.

        Args:
            rows: The earlier rows and the new ones, in one table.
            start: The first new row, as for `backtest`. Without it, the first rows serve as history, with a note.
            **reading: As for `forecast`.

        Returns:
            This model.

        Raises:
            InputError: If no target is left after the history. The message says how much history is needed.

        Examples:
            >>> model.update(frame, start=-24).save("updated.json")
        """
        learning = self._reading_with(reading)
        tables.update(learning, rows, start)
        self.ensemble = learning.ensemble
        return self

    @naming_keywords()
    def refit(self, data: Any, tracking_uri: str | None = None, **reading: Any) -> "Model":
        """Train the same networks on these rows, without a search, and measure new intervals. This model stays.

        Of many series, the new model serves those in `data`, each with its own scale and its own models fitted anew.

        Args:
            data: The whole history, with the new rows and any new series.
            tracking_uri: The MLflow store that gets the new model as a version, or "none". By default that of the
                model's search, or else the usual one if it exists.
            **reading: As for `forecast`. The new model remembers these options.

        Returns:
            The new model.

        Raises:
            InputError: If the data cannot be read, is too short, or does not allow a network's transform.

        Examples:
            >>> model.refit("sales.csv").save("this_week.json")
        """
        from threadpoolctl import threadpool_limits

        from narxsearch.api.lineage import logged_refit
        from narxsearch.prediction.refitting import refitted

        model = self._reading_with(reading)._chosen()
        # The matrices are small. Where cores are shared, BLAS's threads wait for each other and take ten times as long.
        with threadpool_limits(1):
            new = logged_refit(self, self._file, tracking_uri, lambda: refitted(model, data))
        return replace(Model(**vars(new)), _file=None)

    @naming_keywords()
    def plot(
        self, data: Any, horizon: int | None = None, level: Levels | None = None, explain: bool = False, **reading: Any
    ) -> "Figure":
        """Draw the recent history with the forecast and its intervals, or a free run, above the inputs.

        If the model has known inputs and the data has no rows ahead for them, its last rows are forecast instead.
        Of many series it draws the one that `series` names, or else the first.

        Args:
            data: As for `forecast`, or for `simulate` if the model was made for free runs.
            horizon: The rows ahead. By default the model's own.
            level: The levels of the intervals, in per cent. By default 80 and 95; `()` draws none.
            explain: Whether to draw what `explain` gives: the base as a line, and the parts as bars below it.
            **reading: As for `forecast`.

        Returns:
            A matplotlib figure of up to 6 targets and 4 inputs. A notebook shows it, and `savefig` writes it.

        Raises:
            InputError: As `forecast` and `simulate` do.

        Examples:
            >>> model.plot(frame).savefig("forecast.png")
        """
        from narxsearch.report.display import model_figure

        model = self._reading_with(reading)
        if model.per_series:
            model = model.for_series(model.reading.series or tuple(model.per_series.ids.iloc[0]))
        return model_figure(model, data, horizon, level, explain)

    def for_series(self, series: str | tuple[Any, ...]) -> "Model":
        """Take one series' whole model out of a model of many: the pooled networks in its scale, and its own models.

        Args:
            series: Its ids, as "north", "north,tea", "store=north,item=tea" or a tuple.

        Returns:
            A model like any other, which gives that series the same forecasts.

        Raises:
            InputError: If the search did not see this series, or the model serves a single one.

        Examples:
            >>> narxsearch.export_model(result.best.for_series("north,tea"), "c", "tea.c")
        """
        return Model(**vars(series_model(self, series)))

    def equations(self, digits: int = 6) -> str:
        """Write out the model's equations in the data's own units; of many series, the pooled networks' in theirs.

        Args:
            digits: The significant digits of each number. With 17, the equations are exact.

        Returns:
            The equations as text, in the order in which they are computed.

        Examples:
            >>> print(result.minimal.equations())
        """
        from narxsearch.export.equations import equations_text

        return equations_text(pooled_networks(self), digits)

    def latex(self, digits: int = 6) -> str:
        """Write out the model's equations as LaTeX; of many series, the pooled networks'.

        Args:
            digits: The significant digits of each number.

        Returns:
            An `align*` environment of amsmath.

        Examples:
            >>> print(result.minimal.latex(digits=3))
        """
        from narxsearch.export.equations import equations_latex
        from narxsearch.export.formats import exported_part

        return equations_latex(exported_part(self), digits)

    def sympy(self) -> list[Any]:
        """Give the model's equations to SymPy, at full precision; of many series, the pooled networks'.

        Returns:
            A list of `sympy.Eq`, in the order in which they are computed. Each series is a function of the row `t`.

        Examples:
            >>> result.minimal.sympy()[-1].rhs
        """
        from narxsearch.export.equations import sympy_source
        from narxsearch.export.formats import exported_part

        # The model's names enter this source only as string literals. SymPy comes with torch.
        scope: dict[str, Any] = {}
        exec(sympy_source(exported_part(self)), scope)
        return list(scope["EQUATIONS"])

    @naming_keywords()
    def linearise(self, at: Mapping[str, Any] | None = None) -> "StateSpace":
        """Linearise the model about its equilibrium for constant inputs.

        Args:
            at: The value of each input, by name. One that is left out takes its mean in training.

        Returns:
            A discrete `scipy.signal.StateSpace` in the data's own units, in deviations from the equilibrium.

        Raises:
            InputError: If `at` names no input of the model, or there is no equilibrium there.

        Examples:
            >>> numpy.linalg.eigvals(model.linearise({"pump": 1.5}).A)
        """
        from narxsearch.analysis.linearisation import linearise

        return linearise(self, at)

    def save(self, path: str | Path) -> None:
        """Write the model as one JSON file, which `load` opens.

        Args:
            path: The file. One that is there is replaced.

        Raises:
            OSError: If the file cannot be written.

        Examples:
            >>> model.save("model.json")
        """
        write_model(self, Path(path))

    def _reading_with(self, options: dict[str, Any]) -> "Model":
        if unknown := options.keys() - {option.name for option in fields(ReadOptions)}:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        if "missing" in options and not isinstance(options["missing"], list | tuple):
            options["missing"] = (options["missing"],)
        return replace(self, reading=replace(self.reading, **options))

    def _chosen(self) -> "Model":
        """Of many series, the model of the one that `reading` picks."""
        return self.for_series(self.reading.series) if self.per_series and self.reading.series else self

    def _repr_html_(self) -> str:
        from narxsearch.report.display import model_html

        return str(model_html(pooled_networks(self)))


@naming_keywords()
def load(path: str | Path) -> Model:
    """Open a saved model. This imports none of Ray, MLflow, Optuna and torch, and runs no code from the file.

    Args:
        path: A model file, such as a run's `best.json`.

    Returns:
        The model.

    Raises:
        InputError: If the file is missing, is not a model, or comes from a later version.

    Examples:
        >>> narxsearch.load("runs/load/minimal.json").lags
    """
    return Model(**vars(read_model(path)), _file=Path(path).resolve())


@naming_keywords()
def export_model(model: Model, format: str, path: str | Path, precision: int = 64) -> list[Path]:
    """Write a model in a format that runs without narxsearch, or as an MLflow model.

    Args:
        model: The model.
        format: "python", "c", "fmu", "onnx", "torch", "casadi" or "mlflow"; for the equations, "latex" or "sympy".
        path: The file, or a folder to put it in. Only an earlier export is replaced.
        precision: The bits of a number in C: 64, or 32 for single precision.

    Returns:
        The paths of the files that were written.

    Raises:
        InputError: If the format or the precision is unknown, or another file is in the way.

    Examples:
        >>> narxsearch.export_model(result.minimal, "c", "tank.c", precision=32)
    """
    from narxsearch.export.formats import write_export

    return write_export(model, format, path, precision)
