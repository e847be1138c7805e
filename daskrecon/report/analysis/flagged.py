"""The reconciliations whose status is neither ok nor pending."""

import numpy as np

from daskrecon.flags import Status
from daskrecon.report.analysis.results import ResultView
from daskrecon.report.times import time_labels
from daskrecon.report.wording import printable


def first_flagged(results: ResultView, most: int) -> dict[tuple[str, str], list[str]]:
    """The first few places of each (method, status), as in "2024-01-06 (horizon 2)"."""
    found: dict[tuple[str, str], list[str]] = {}
    for _, block in results.blocks(["status"]):
        for label, codes in zip(results.methods, block["status"].values[1:], strict=True):
            for flag in (Status.low_ess, Status.incompatible, Status.missing_forecast):
                places = found.setdefault((label, flag.name), [])
                for time, *rest in np.argwhere(codes == flag)[: most - len(places)]:
                    extra = ", ".join(
                        f"{printable(dim)} {printable(block[dim].values[at])}"
                        for dim, at in zip(results.extra, rest, strict=True)
                    )
                    (when,) = time_labels(block["time"][[time]])
                    places.append(f"{when} ({extra})" if extra else when)
    return {key: places for key, places in found.items() if places}
