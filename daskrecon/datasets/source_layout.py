"""What the user's tables looked like, so that results can be written back in the same form.

It travels as one JSON attribute of a base dataset and of its results. A later run also reads it
to learn what earlier runs inferred, such as the frequency.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import xarray as xr

from daskrecon.clock.calendar import Calendar
from daskrecon.hierarchy.keys import TOP, SeriesKeys

ATTRIBUTE = "source_layout"


@dataclass(frozen=True)
class SourceLayout:
    """Every field is empty unless the tables had something to remember."""

    # Our name: the table's, for `series`, `time`, `origin` and extra dimensions, where they differ.
    columns: dict[str, str] = field(default_factory=dict)
    # The pandas types of those columns and of the key columns, in a frame or a Parquet file.
    # Beside pandas' own names, `date` is a date with no time of day.
    dtypes: dict[str, str] = field(default_factory=dict)
    model: str | None = None  # the model's name, if there is no dimension `model`
    frequency: str | int | None = None  # the step that horizons are counted in
    periods: Sequence[str] = ()  # the calendar periods that were read together
    week_start: str | None = None
    year_start: str | None = None
    calendar: str | None = None  # the user's own, packed
    irregular: bool = False  # no step fits, so a horizon counts the known times after its origin
    origin_unobserved: bool = False  # the origins are a hub's round dates, which had no actual yet
    unshared_samples: bool = False  # no two series shared a sample's label, so they are not joint

    hub: Sequence[str] = ()  # the header of a hub's file, in order
    constants: dict[str, str] = field(default_factory=dict)  # its task columns with one value
    output_type: str | None = None  # quantile, sample, pmf, mean or median
    hub_levels: Sequence[float] = ()  # its quantile levels

    key_columns: Sequence[str] = ()
    keyed: bool = False  # whether the forecasts gave these columns in place of `series`
    aggregated: str = ""  # what the forecasts wrote for a key that is summed over
    # Most names are their keys joined by slashes. `key_levels` lists the columns behind a name
    # of each length, and `other_keys` has the keys of the series that do not follow that rule.
    key_levels: Sequence[Sequence[str]] = ()
    qualified: bool = False
    other_keys: dict[str, Sequence[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, dataset: Any) -> "SourceLayout":
        """From the attributes of a base dataset or a result."""
        stored = json.loads(dataset.attrs.get(ATTRIBUTE, "{}"))
        return cls(**{f.name: stored[f.name] for f in fields(cls) if f.name in stored})

    @property
    def attrs(self) -> dict[str, str]:
        given = {name: value for name, value in vars(self).items() if value}
        return {ATTRIBUTE: json.dumps(given, sort_keys=True)} if given else {}

    def updated(self, newer: "SourceLayout") -> "SourceLayout":
        """What the newer layout says wins, and what it does not mention is kept."""
        changes = {name: value for name, value in vars(newer).items() if value}
        changes["other_keys"] = self.other_keys | newer.other_keys
        return replace(self, **changes)

    def with_keys(self, keys: SeriesKeys) -> "SourceLayout":
        """Remember the keys of these series too."""
        scheme = keys.scheme
        by_length = {len(level): level for level in [scheme.columns, *scheme.levels] if level}
        ruled = replace(
            self,
            key_columns=scheme.columns,
            key_levels=[*by_length.values()],
            qualified=scheme.qualified,
        )
        others = {name: [*row] for name, row in keys.by_name.items() if ruled._keys(name) != [*row]}
        return replace(ruled, other_keys=self.other_keys | others)

    def keys_of(self, series: Iterable[str]) -> dict[str, list[str]]:
        """Each key column's value for these series, and "" where a series sums over it."""
        rows = [self._keys(str(name)) for name in series] if self.key_columns else []
        return {column: [row[i] for row in rows] for i, column in enumerate(self.key_columns)}

    def _keys(self, name: str) -> list[str]:
        if name in self.other_keys:
            return list(self.other_keys[name])
        parts = [] if name == TOP else name.split("/")
        if self.qualified:
            keys = dict(part.partition("=")[::2] for part in parts)
        else:
            level = next((level for level in self.key_levels if len(level) == len(parts)), ())
            keys = dict(zip(level, parts, strict=False))
        return [keys.get(column, "") for column in self.key_columns]


def zone_of(base: xr.Dataset) -> str | None:
    return base["time"].attrs.get("timezone") if "time" in base.variables else None


def has_periods(base: object) -> bool:
    return isinstance(base, xr.Dataset) and bool(
        {"period_time", "period_actual"} & {*base.variables}
    )


def calendar_of(base: xr.Dataset) -> Calendar:
    """The calendar by which a base was read."""
    layout = SourceLayout.of(base)
    return Calendar(
        tuple(layout.periods),
        layout.week_start or "monday",
        zone_of(base),
        layout.year_start or "january",
        business_days=layout.frequency == "B" and not layout.calendar,
        table=layout.calendar,
    )


def with_calendar(base: xr.Dataset, calendar: Calendar) -> xr.Dataset:
    layout = replace(
        SourceLayout.of(base),
        periods=calendar.periods,
        week_start=calendar.week_start,
        year_start=calendar.year_start,
        frequency="B" if calendar.business_days else None,
        calendar=calendar.table,
    )
    return base.assign_attrs(layout.attrs)


def merged_attrs(*datasets: Any) -> dict[str, str]:
    """The attribute for a dataset that is made from these, the oldest first."""
    layout = SourceLayout()
    for dataset in datasets:
        layout = layout.updated(SourceLayout.of(dataset))
    return layout.attrs
