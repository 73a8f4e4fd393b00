"""The state of a search: its finished trials, its budget and its phase. Every change goes to the journal first."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from narxsearch.errors import InputError
from narxsearch.evaluation.candidate import DISTIL
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.run.records import decode_trial, encode_trial
from narxsearch.tracking.journal import Journal, read_journal

Record = dict[str, Any]


class SearchState:
    """A search has an allowance of seconds and trials, and a new one each time that `resume` is given more."""

    def __init__(self, problem: Problem, write: Callable[[Record], None], records: Iterable[Record] = ()) -> None:
        self._problem, self._write = problem, write
        self.trials: dict[int, Trial] = {}
        self.front: list[Trial] = []
        self.best_scores: list[tuple[float, float]] = []  # In this allowance: when the least score fell, and to what.
        self.allowance: Record = {}
        self.phase: Record = {}
        self.generations = 0
        self.series_fits: dict[int, Record] = {}  # Of many series: their own models, by batch.
        self.finished = self.interrupted = False
        self.distilling = False  # Whether this allowance has come to its last part.
        self.reserved_share, self._reserved_trials = 0.0, 0
        self.activity = ""  # What the search is doing or waiting for, in words for the user; "" while trials run.
        self.absent_workers: list[str] = []  # The hosts that the cluster file lists, but that never joined.
        self._unwritten: list[Record] = []
        spent = 0.0
        for record in records:
            self._apply(record, decode_trial(record) if record["kind"] == "trial" else None)
            spent = float(record["elapsed"])
        self._start = time.monotonic() - spent

    def elapsed(self) -> float:
        """The seconds spent of this allowance."""
        return time.monotonic() - self._start

    def charge(self, seconds: float) -> None:
        """Count these seconds as spent. A negative number gives time back."""
        self._start -= seconds

    @property
    def seconds(self) -> float:
        return self.allowance["seconds"] or math.inf

    @property
    def timed(self) -> bool:
        """Whether seconds may guide the search. With a number of trials they do not, so that it repeats exactly."""
        return not self.allowance["trials"]

    @property
    def most_trials(self) -> float:
        return self.allowance["first"] + (self.allowance["trials"] or math.inf) - self._reserved_trials

    @contextmanager
    def reserving(self, share: float, trials: int) -> Iterator[None]:
        """Keep back this many of the allowance's trials; or if it has no number of them, this share of its seconds."""
        self.reserved_share, self._reserved_trials = share * self.timed, trials
        try:
            yield
        finally:
            self.reserved_share, self._reserved_trials = 0.0, 0

    def in_order(self) -> list[Trial]:
        return [self.trials[number] for number in sorted(self.trials)]

    def begin_allowance(self, seconds: float | None, trials: int | None) -> None:
        """The journal hears of it with `confirm_allowance` or the next record, so a refused start changes nothing."""
        self._start = time.monotonic()
        self._unwritten = [{"kind": "leg", "seconds": seconds, "trials": trials, "first": len(self.trials)}]
        self._apply(self._unwritten[0], None)

    def confirm_allowance(self) -> None:
        for record in self._unwritten:
            self._write({**record, "elapsed": self.elapsed()})
        self._unwritten = []

    def begin_phase(self, method: str, batch: int | None = None, overlap: int = 0) -> None:
        """`overlap` is how many of a generation's trials may still run while the next is bred."""
        first = max(self.trials, default=-1) + 1
        sizes = {"batch": batch, "overlap": overlap}
        self._record({"kind": "phase", "method": method, "first": first, **sizes, "generation": self.generations})

    def add_generation(self, metrics: dict[str, float]) -> None:
        finite = {name: value for name, value in metrics.items() if math.isfinite(value)}
        self._record({"kind": "generation", "step": self.generations, "metrics": finite})

    def add_series_fits(self, batch: int, fits: Record, host: str) -> None:
        self._record({"kind": "series", "batch": batch, "host": host, "fits": fits})

    def add(self, trial: Trial) -> Trial:
        """Record a trial after a step, in place of any earlier record, and return it as a resumed search reads it."""
        trial = replace(trial, candidate=trial.candidate.recorded())
        self._record(encode_trial(trial, self._problem), trial)
        return trial

    def finish(self) -> None:
        self._record({"kind": "end"})

    def _record(self, record: Record, trial: Trial | None = None) -> None:
        self.confirm_allowance()
        self._write(record := {**record, "elapsed": self.elapsed()})
        self._apply(record, trial)

    def _apply(self, record: Record, trial: Trial | None) -> None:
        if trial:
            self.trials[trial.number] = trial
            went_on = any(other.number == trial.number for other in self.front)
            self.front = pareto_front(self.trials.values() if went_on else [*self.front, trial])
            if trial.outcome.status == "ok" and all(trial.outcome.score < least for _, least in self.best_scores[-1:]):
                self.best_scores.append((record["elapsed"], trial.outcome.score))
        elif record["kind"] == "leg":
            self.allowance, self.phase = {key: record[key] for key in ("seconds", "trials", "first")}, {}
            self.distilling = False
            for number, leader in self.trials.items():  # More time may bring a further gain.
                if leader.outcome.last and leader.outcome.promise and leader.outcome.status == "ok":
                    self.trials[number] = replace(leader, outcome=replace(leader.outcome, last=False))
            self.best_scores = [(0.0, score) for _, score in self.best_scores[-1:]]
        elif record["kind"] == "phase":
            self.phase = {key: record[key] for key in ("method", "first", "batch", "generation")}
            self.phase["overlap"] = record.get("overlap", 0)
            self.distilling |= record["method"] == DISTIL
        elif record["kind"] == "series":
            self.series_fits[record["batch"]] = record["fits"]
        elif record["kind"] == "generation":
            self.generations += 1
        self.finished = record["kind"] == "end"


@contextmanager
def open_state(path: Path, problem: Problem) -> Iterator[SearchState]:
    """The journal is not touched until all of it has been understood."""
    records = read_journal(path)
    try:
        state = SearchState(problem, lambda record: journal.append(record), records)
    except (KeyError, TypeError, IndexError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}.") from None
    del records
    journal = Journal(path)
    with closing(journal):
        yield state
