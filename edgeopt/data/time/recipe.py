"""The recipe that turns a log into rows of features. apply.py applies it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from edgeopt.data.dataset import TimeOptions
from edgeopt.data.time.spans import span_seconds, span_text

CALENDAR = ("hour", "weekday", "season")
_SPANS = ("every", "hold", "ahead")


@dataclass(frozen=True)
class Recipe:
    """What a model needs to know of time. Spans are in seconds.

    It names no feature: `sources` finds the log's columns from the model's features.
    """

    zone: str = "UTC"
    every: float | None = None  # None: a row for each row of the log
    hold: float | None = None
    ahead: float | None = None
    lags: list[float] = field(default_factory=list)
    calendar: list[str] = field(default_factory=list)
    # How the training logs were laid out. A log that lacks these columns has its own detected.
    column: list[str] | None = None
    order: str | None = None
    split_by: str | None = None

    @classmethod
    def of(cls, time: TimeOptions, split_by: str | None = None) -> "Recipe":
        """Return the recipe of options in which `choose` has left nothing open."""
        return cls(
            time.zone,
            time.every,
            time.hold,
            time.ahead or None,
            sorted(set(time.lags or ())),
            [part for part in CALENDAR if part in (time.calendar or ())],
            list(time.column) if time.column else None,
            time.order,
            split_by,
        )

    @property
    def options(self) -> TimeOptions:
        """The options for reading a log to predict from, which may be laid out in another way."""
        return TimeOptions(
            None, self.zone, self.every, self.hold, ahead=self.ahead, lags=self.lags, calendar=self.calendar
        )

    @property
    def makes_features(self) -> bool:
        """Whether a model would be misapplied to the log's rows as they are."""
        return bool(self.every or self.hold or self.ahead or self.lags or self.calendar)

    def features(self, columns: Sequence[str]) -> list[str]:
        """Return the names of the features that are made from these numeric columns."""
        lagged = [lag_name(name, lag) for lag in self.lags for name in columns]
        return [*columns, *lagged, *(f"{wave}({part})" for part in self.calendar for wave in ("sin", "cos"))]

    def sources(self, features: Sequence[str]) -> list[str]:
        """The reverse of `features`."""
        made = set(self.features(features)[len(features) :])
        return [name for name in features if name not in made]

    def as_table(self) -> dict[str, Any]:
        """Return it for JSON, with spans as a job writes them."""
        table = {key: value for key, value in asdict(self).items() if value is not None}
        spans = {key: span_text(table[key]) for key in _SPANS if key in table}
        return table | spans | {"lags": [span_text(lag) for lag in self.lags]}

    @classmethod
    def from_table(cls, table: Any) -> "Recipe":
        """The reverse of `as_table`. Raises ValueError."""
        if not isinstance(table, dict):
            raise ValueError('"recipe" holds something else than it should')
        table = {key: value for key, value in table.items() if value is not None}
        allowed = {"calendar": CALENDAR, "order": ("dmy", "mdy", "ymd")}
        for key, value in table.items():
            if key not in {own.name for own in fields(cls)}:
                raise ValueError(f'its recipe has "{key}", which may need a newer edgeopt')
            many = key in ("lags", "calendar", "column")
            if many != isinstance(value, list) or not all(
                isinstance(word, str) and word in allowed.get(key, (word,))
                for word in (value if many else [value])
            ):
                raise ValueError(f'"{key}" in its recipe holds something else than it should')
        try:
            spans = {key: span_seconds(table[key]) for key in _SPANS if key in table}
            return cls(**table | spans | {"lags": [span_seconds(lag) for lag in table.get("lags", ())]})
        except ValueError as error:
            raise ValueError(f'"{error}" in its recipe is not a span') from None


def lag_name(column: str, lag: float) -> str:
    return f"{column}[-{span_text(lag)}]"
