"""Which table gave what, so that a fault found after they are joined names the right file."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, not_in_hierarchy
from daskrecon.limits import MAX_VALUE
from daskrecon.tables.layouts.parsed_rows import ParsedRows


@dataclass(frozen=True)
class Provenance:
    series: list[tuple[str, np.ndarray]]  # each table's name, with the series that it names
    out_of_range: str | None  # the refusal of the first actual or residual that is too large

    def check(self, hierarchy_series: Sequence[str] | None) -> None:
        """With no hierarchy, any name will do."""
        known = set(hierarchy_series or ())
        for table, names in self.series:
            if hierarchy_series and not known.issuperset(names):
                unknown = [name for name in dict.fromkeys(names) if name not in known]
                raise InputError(f"{table}: {not_in_hierarchy(unknown, hierarchy_series)}")
        if self.out_of_range:
            raise InputError(self.out_of_range)


def record_provenance(base: xr.Dataset, tables: list[ParsedRows]) -> xr.Dataset:
    """Keep it in the dataset's encoding, which is never written to a store."""
    series = [(parsed.rows.table.name, parsed.keys["series"].values) for parsed in tables]
    base.encoding["provenance"] = Provenance(series, _first_out_of_range(tables))
    return base


def _first_out_of_range(tables: Iterable[ParsedRows]) -> str | None:
    for parsed in tables:
        for name in sorted(parsed.values.keys() & {"actual", "residual"}):
            values = np.broadcast_to(parsed.values[name], parsed.shape)
            if (large := np.abs(values) > MAX_VALUE).any():
                index = int(large.argmax())
                return (
                    f"{parsed.rows.place(parsed.row(index))}: the {name} for "
                    f"{parsed.describe(index)} is {values.flat[index]:g}. "
                    "Give a finite number, or leave it empty."
                )
    return None
