"""The form that every layout is read into: values, labelled by time, series and other keys."""

from dataclasses import dataclass, field, replace

import numpy as np

from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.tables.cells import Labels
from daskrecon.tables.rows import Rows
from daskrecon.tables.times import Times


@dataclass(frozen=True)
class ParsedRows:
    """Some rows of one table. Keys and values broadcast together; the last axis is the rows."""

    rows: Rows
    keys: dict[str, Labels]  # by dimension; times are ticks of `clock`
    clock: Times
    origin: Labels | None = None
    values: dict[str, np.ndarray] = field(default_factory=dict)  # by base variable
    family: str = ""
    from_cutoff: bool = False  # the origin is a Nixtla `cutoff`, so horizons are always counted
    by_position: bool = False  # the table has no time column, so its rows are the times 0, 1, ...
    may_repeat: bool = False  # rows may repeat a value, as each row of a forecast does its actual
    has_temporal_ids: bool = False  # its periods or series are a column `temporal_id`
    version: Labels | None = None  # when each value was published, if there are revisions
    source: SourceLayout = field(default_factory=SourceLayout)

    def stating(
        self, values: dict[str, np.ndarray], family: str = "", **keys: Labels
    ) -> "ParsedRows":
        return replace(self, values=values, family=family, keys=self.keys | keys)

    def without(self, *dimensions: str) -> "ParsedRows":
        return replace(self, keys={d: v for d, v in self.keys.items() if d not in dimensions})

    def where(self, kept: np.ndarray) -> "ParsedRows":
        if kept.all():
            return self
        return replace(
            self,
            rows=self.rows.where(kept),
            keys={dimension: labels.where(kept) for dimension, labels in self.keys.items()},
            origin=self.origin and self.origin.where(kept),
            version=self.version and self.version.where(kept),
            values={name: values[..., kept] for name, values in self.values.items()},
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(labels.codes.shape for labels in self.keys.values()))

    def row(self, index: int) -> int:
        """The row that holds this element of the flattened values."""
        return index % len(self.rows)

    def describe(self, index: int) -> str:
        named = []
        for dimension, labels in self.keys.items():
            if dimension == "pmf_entry":
                continue
            label = labels.values[np.broadcast_to(labels.codes, self.shape).flat[index]]
            if dimension == "time":
                label = self.clock.text(label)
            named.append(
                f"{dimension} {label!r}" if dimension == "series" else f"{dimension} {label}"
            )
        return ", ".join(named)
