"""Naming stretches of a store's times in a message."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

MOST_SPANS = 20


def label_span(labels: np.ndarray, part: slice) -> str:
    """Describe a range of labels, as in "2024-01-05 to 2024-01-08"."""
    ends = labels[[part.start, part.stop - 1]]
    texts = np.datetime_as_string(ends, unit="auto") if ends.dtype.kind == "M" else ends
    return " to ".join(dict.fromkeys(map(str, texts)))


def time_spans(times: xr.Variable, parts: Iterable[slice]) -> str:
    """The times at these positions. Stretches that touch or overlap are joined."""
    joined: list[slice] = []
    for part in sorted(parts, key=lambda part: part.start):
        if joined and part.start <= joined[-1].stop:
            joined[-1] = slice(joined[-1].start, max(part.stop, joined[-1].stop))
        else:
            joined.append(part)
    if len(joined) > MOST_SPANS:
        joined[MOST_SPANS - 1 :] = [slice(joined[MOST_SPANS - 1].start, joined[-1].stop)]
    zone = " (UTC)" if times.attrs.get("timezone") else ""
    return ", ".join(label_span(times.values, part) for part in joined) + zone
