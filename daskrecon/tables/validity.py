"""The columns `valid_from` and `valid_to` of a table of edges or keys."""

import re
from typing import Any

import numpy as np
import pandas as pd

from daskrecon.hierarchy.validity import VALIDITY_COLUMNS, Validity, parse_validity
from daskrecon.tables.parsing.columns import Columns
from daskrecon.tables.parsing.rows import Rows
from daskrecon.tables.parsing.times import UNKNOWN, Times, parse_times, reads_as_date


def validity_columns(columns: Columns) -> dict[str, int]:
    return columns.found(*VALIDITY_COLUMNS)


def read_validity(rows: Rows, positions: dict[str, int]) -> Validity:
    """The dates may be written in any way that a table's times may."""
    labels = {name: rows.texts(position) for name, position in positions.items()}
    texts = list(dict.fromkeys(text for each in labels.values() for text in each.values))
    texts = [text for text in texts if not _means_no_limit(text)]

    def place(index: int) -> str:
        name, own = next(item for item in labels.items() if texts[index] in item[1].values)
        return rows.place(own.first_row(own.values == texts[index]), positions[name])

    # Dates with no zone stay as they are written, and later take the zone of the forecasts.
    times = parse_times(texts, place, ".", rows.options.model_copy(update={"timezone": None}))
    cell_of = {t: _cell(t, tick, times) for t, tick in zip(texts, times.ticks, strict=True)}
    columns = {
        name: [cell_of.get(text) for text in own.values[own.codes]] for name, own in labels.items()
    }
    return parse_validity(columns, rows.place)


def _means_no_limit(text: str) -> bool:
    """Databases write 9999-12-31 or 0001-01-01, which are outside the range of timestamps."""
    years = re.findall(r"(?<!\d)\d{4}(?!\d)", text.split(":")[0])
    return any(not 1678 <= int(year) <= 2261 for year in years) and reads_as_date(text)


def _cell(text: str, tick: np.int64, times: Times) -> Any:
    if tick == UNKNOWN or not times.dated:
        return None if tick == UNKNOWN else int(tick)
    moment = pd.Timestamp(int(tick), tz="UTC" if times.zone else None)
    return moment if ":" in text or times.zone else moment.date()
