"""The networks' input channels: scaled inputs, indicators of text inputs, and calendar terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from narxsearch.reading.table import NO_EVENT
from narxsearch.reading.times.clock import DAY, WEEK, YEAR
from narxsearch.series.public_holidays import holiday_days, holidays_from
from narxsearch.series.recordings import Recordings, Roles, filled_from_past

COLUMN_KINDS, CALENDAR_KINDS = ("value", "level", "past"), ("sin", "cos", "weekday", "holiday")
# A flag that is raised in at most this share of the rows marks events, and is also read a day ahead.
EVENT_SHARE = 0.2
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


class Closure(NamedTuple):
    """A target is 0 where a feature's raw value lies above the threshold (side 1) or below it (side -1)."""

    target: int
    side: int
    threshold: float


class Feature(NamedTuple):
    """One channel: (raw - mean) / scale, or 0 while its column has had no value yet. With `s` the wall-clock
    seconds since 1970, raw is, by `kind`:

    value     input `column`
    past      input `column`, but the channel is 0 in its gaps, and wherever the targets are not yet known
    level     1 where input `column` equals `parameter`
    sin, cos  of 2π (s mod `parameter`) / `parameter`
    weekday   1 where (floor(s / 86400) + 3) mod 7 equals `parameter`; Monday is 0
    holiday   the public holidays of `region` on the day of s, or in the `parameter` seconds from it if that is more

    With `ahead`, raw is taken that many rows ahead; where that row is not known, it is `usual`.
    """

    name: str
    kind: str
    column: int = -1
    parameter: float = 0.0
    mean: float = 0.0
    scale: float = 1.0
    ahead: int = 0
    usual: float = 0.0
    region: str = ""
    static: bool = False  # of many series: its column is fixed for each
    days: tuple[int, ...] = ()  # the holidays of `region`, in days since 1970, so that no upgrade changes them
    signs: tuple[int, ...] = ()  # by target: 1 if raising it never lowers that, -1 if it never raises it, or else 0
    closures: tuple[Closure, ...] = ()

    @property
    def is_input(self) -> bool:
        """Whether networks read it at several delays, as they do a column, and not as a calendar term."""
        return (self.column >= 0 or self.kind == "holiday") and not self.static

    @property
    def is_next_value(self) -> bool:
        """Whether it is one of `next_values`, and so 0 where it is not known."""
        return self.ahead == 1 and self.kind == "value" and self.usual == self.mean

    def sign_for(self, target: int) -> int:
        return self.signs[target] if self.signs else 0

    def raw(self, inputs: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Return the values before scaling and before any shift `ahead`."""
        if self.kind in ("value", "past"):
            return inputs[self.column]
        if self.kind == "holiday":
            return holidays_from(self.region, seconds + self.ahead * self.parameter, self.parameter, self.days)
        if self.kind == "level":
            return np.where(np.isnan(inputs[self.column]), np.nan, inputs[self.column] == self.parameter)
        if self.kind == "weekday":
            return ((seconds // DAY + 3) % 7 == self.parameter).astype(float)
        angle = 2 * np.pi * (seconds % self.parameter) / self.parameter
        return np.sin(angle) if self.kind == "sin" else np.cos(angle)


def feature_values(features: Sequence[Feature], data: Recordings) -> np.ndarray:
    """[feature, row]. Without a clock the calendar terms are 0."""
    inputs = filled_from_past(data.inputs, data.spans)
    seconds = np.zeros(data.rows) if data.seconds is None else data.seconds
    values = np.zeros((len(features), data.rows))
    for row, feature in zip(values, features, strict=True):
        if data.seconds is not None or feature.kind in COLUMN_KINDS:
            raw = feature.raw(data.inputs if feature.kind == "past" else inputs, seconds)
            if feature.ahead and feature.column >= 0:
                later = np.arange(data.rows) + feature.ahead
                ends = np.repeat(data.offsets[1:], data.lengths)
                raw = np.where(later < ends, raw[np.minimum(later, data.rows - 1)], feature.usual)
            row[:] = np.nan_to_num((raw - feature.mean) / feature.scale)
    return values


def choose_features(roles: Roles, data: Recordings, skips: bool = False) -> tuple[Feature, ...]:
    """Every channel that a network may read, scaled on these rows."""
    features = []
    for column, (name, _, levels) in enumerate(roles.inputs):
        words = [(code, level) for code, level in enumerate(levels) if level != NO_EVENT]
        indicators = [Feature(f"{name}={level}", "level", column, float(code)) for code, level in words]
        for feature in indicators or [Feature(name, "value", column)]:
            raw = feature.raw(data.inputs, np.empty(0))
            raw = raw[~np.isnan(raw)]
            spread = float(np.ptp(raw))
            if levels and not spread:  # A word that only the test rows have must not change the search.
                continue
            # By its deviation alone, a rare flag would saturate every unit that it reaches.
            two_valued = bool(((raw == raw.min()) | (raw == raw.max())).all())
            scale = spread / 2 if two_valued else float(raw.std())
            features.append(feature._replace(mean=float(raw.mean()), scale=scale if spread else 1.0))
    return (*features, *_calendar(data, skips))


def forecast_features(roles: Roles, data: Recordings, horizon: int, region: str = "") -> tuple[Feature, ...]:
    """Return `choose_features`, and what only a forecast has: past inputs, holidays, and the days before events."""
    chosen = choose_features(roles, data, skips=True)
    features = [f._replace(kind="past") if f.kind == "value" and roles.inputs[f.column].past else f for f in chosen]
    step = 0.0 if data.seconds is None else float(np.median(np.diff(data.seconds[:1000])))
    if region and data.seconds is not None:
        days = holiday_days(region, data.seconds)
        features.append(Feature("public_holiday", "holiday", -1, step, scale=0.5, region=region, days=days))
    before = max(1, round(DAY / step)) if 0 < step < DAY else 1
    for feature in list(features):
        known = feature.column >= 0 and not roles.inputs[feature.column].past and 2 * before <= horizon
        if known or feature.kind == "holiday":
            raw = feature.raw(data.inputs, np.empty(0) if data.seconds is None else data.seconds)
            raw = raw[~np.isnan(raw)]
            usual = float(np.median(raw))
            if len(np.unique(raw)) == 2 and np.mean(raw != usual) <= EVENT_SHARE:
                features.append(feature._replace(name=f"{feature.name}_ahead", ahead=before, usual=usual))
    return tuple(features)


def next_values(features: Sequence[Feature]) -> tuple[Feature, ...]:
    """Return each known numeric input one row ahead, unless it marks events and is read ahead already."""
    events = {feature.column for feature in features if feature.ahead}
    known = (f for f in features if f.kind == "value" and f.is_input and f.column not in events)
    return tuple(f._replace(name=f"{f.name}_ahead", ahead=1, usual=f.mean) for f in known)


def _calendar(data: Recordings, skips: bool) -> list[Feature]:
    """Terms for the cycles that the clock resolves and that the rows cover about twice."""
    if data.seconds is None or data.rows < 2:
        return []
    step = float(np.median(np.diff(data.seconds[:1000])))
    length = step * data.rows
    if skips:  # Closed hours and days are no rows, but the cycles go on through them.
        length = sum(data.seconds[stop - 1] - data.seconds[start] + step for start, stop in data.spans)
    terms = []
    for name, period, harmonics in (("day", DAY, 3), ("year", YEAR, 2 if step < 0.9 * WEEK else 6)):
        for harmonic in range(1, harmonics + 1):
            if length >= 1.5 * period and period / harmonic >= 1.9 * step:
                # At two rows a cycle the sine is 0 throughout.
                kinds = ("sin", "cos") if period / harmonic >= 2.5 * step else ("cos",)
                terms += [Feature(f"{name}_{kind}{harmonic}", kind, -1, period / harmonic) for kind in kinds]
    if step <= DAY and length >= 3 * WEEK:
        seen = set(np.unique((data.seconds // DAY + 3) % 7).tolist())
        days = (0, 4, 5, 6) if step < DAY else (0, 1, 3, 4, 5, 6)
        terms += [Feature(WEEKDAYS[day], "weekday", -1, float(day), 1 / 7, 0.5) for day in days if day in seen]
    return terms
