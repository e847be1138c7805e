"""Things in the input that are allowed, but may be mistakes that the user should hear of."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from daskrecon.inputs.activity import has_forecast
from daskrecon.inputs.block import Block
from daskrecon.inputs.hidden_totals import REMEDY, find_hidden_total
from daskrecon.inputs.wide_uppers import WideUppers, find_wide_uppers

_SAME_ACTUAL = 1e-6  # relative; sums of float32 values differ by less
_FEW_GAPS = 0.05  # of the actuals: too few to bias much


@dataclass(frozen=True)
class Finding:
    """How often something was seen, and the first place."""

    times: int = 0
    first: str = ""

    @classmethod
    def of(cls, block: Block, cells: np.ndarray) -> "Finding":
        return cls(cells.size, block.place_of_cell(cells[0])) if cells.size else cls()

    def __add__(self, other: "Finding") -> "Finding":
        places = [finding.first for finding in (self, other) if finding.times]
        return Finding(self.times + other.times, min(places, default=""))


@dataclass(frozen=True)
class InputWarnings:
    crossing: Finding = Finding()
    incoherent_actuals: Finding = Finding()
    inactive: Finding = Finding()  # forecasts for a series that is inactive at their time
    # Bottoms that lack what others have at the same time:
    forecast_gaps: Finding = Finding()
    actual_gaps: Finding = Finding()
    wide_uppers: WideUppers = field(default_factory=WideUppers)  # worded by methods.advice
    hidden_total: Finding = Finding()  # counts the rows of each block that seems to have one
    # Numbers of reconciliations:
    with_values: int = 0  # with any forecast or actual
    complete: int = 0  # with a forecast for every bottom
    # Numbers of actuals:
    actuals: int = 0
    zeros: int = 0
    ones: int = 0
    beside_forecasts: int = 0
    negatives: int = 0  # actuals, means, quantiles and draws, as given
    not_gaussian: int = 0  # forecasts

    def merge(self, other: "InputWarnings") -> "InputWarnings":
        return InputWarnings(
            **{name: own + getattr(other, name) for name, own in vars(self).items()}
        )

    @property
    def unexpected_negatives(self) -> str:
        """What should not come out below 0: "quantiles" and means, "means" alone, or nothing.

        Gaussians have negative quantiles of their own, so those alone are no sign of a floor.
        """
        if self.negatives:
            return ""
        return "quantiles" if self.actuals or self.not_gaussian else "means"

    def warnings(self) -> Iterator[str]:
        if self.crossing.times:
            yield (
                f"{self.crossing.times:,} forecast(s) have quantiles that cross, as at "
                f"{self.crossing.first}. They are sorted."
            )
        if self.inactive.times:
            yield (
                f"{self.inactive.times:,} forecast(s) are for a series that is inactive at their "
                f"time, as at {self.inactive.first}. They are left out."
            )
        if 2 * self.hidden_total.times > self.with_values:
            yield f"{self.hidden_total.first}, so it may be their total. {REMEDY}"
        if self.incoherent_actuals.times:
            yield (
                f"{self.incoherent_actuals.times:,} upper actual(s) differ from the sum of their "
                f"bottoms, as at {self.incoherent_actuals.first}. They are scored as given. If "
                "they should add up, check the hierarchy, and which column holds its parents."
            )
        if self.actual_gaps.times > _FEW_GAPS * self.actuals and self.ones and not self.zeros:
            yield (
                f"{self.actual_gaps.times:,} actual(s) are absent, as at {self.actual_gaps.first}, "
                "and no actual is 0. An absent one counts as unknown, so if they are zeros, fits "
                "and scores are biased: give them rows."
            )
        if self.actuals and not self.beside_forecasts:
            yield (
                "no actual is for a time that has a forecast, so nothing is scored. If some "
                "should be, check the dates, and any time of day or time zone."
            )


def find_input_warnings(block: Block, mean: np.ndarray, variance: np.ndarray) -> InputWarnings:
    """Look for likely mistakes in a block. `mean` and `variance` are row × series."""
    forecast, has_actual = has_forecast(block.given, block.actual.shape), ~np.isnan(block.actual)
    with_values, total = (
        int((forecast | has_actual).any(axis=1).sum()),
        find_hidden_total(block, mean),
    )
    return InputWarnings(
        _crossing(block),
        _incoherent_actuals(block),
        forecast_gaps=_gaps(block, forecast),
        actual_gaps=_gaps(block, has_actual),
        wide_uppers=find_wide_uppers(block, mean, variance),
        hidden_total=Finding(with_values, total) if total else Finding(),
        with_values=with_values,
        complete=int(forecast[:, len(block.hierarchy.uppers) :].all(axis=1).sum()),
        actuals=int(has_actual.sum()),
        zeros=int((block.actual == 0).sum()),
        ones=int((block.actual == 1).sum()),
        beside_forecasts=int(has_actual[forecast.any(axis=1)].sum()),
        negatives=_count_negatives(block),
        not_gaussian=sum(c.index.size for name, c in block.given.items() if name != "gaussian"),
    )


def _count_negatives(block: Block) -> int:
    given = (cells.scalars.get("mu", cells.values) for cells in block.given.values())
    return sum(int((values < 0).sum()) for values in (block.actual, *given))


def _crossing(block: Block) -> Finding:
    cells = block.given.get("quantiles")
    if cells is None:
        return Finding()
    falls = np.diff(cells.values, prepend=0.0) < 0
    falls[cells.pointer[:-1]] = False
    return Finding.of(block, cells.index[cells.reduce(np.logical_or, falls)])


def _incoherent_actuals(block: Block) -> Finding:
    bottoms = block.actual[:, len(block.hierarchy.uppers) :]
    sums, size = block.hierarchy.aggregate(bottoms), block.hierarchy._sum_magnitudes(bottoms)
    if block.observed is not None:
        sums, size = sums + block.observed, size + np.abs(block.observed)
    return Finding.of(block, np.flatnonzero(np.abs(block.actual - sums) > _SAME_ACTUAL * size))


def _gaps(block: Block, present: np.ndarray) -> Finding:
    is_bottom = np.arange(present.shape[1]) >= len(block.hierarchy.uppers)
    others_have = (present & is_bottom).any(axis=1, keepdims=True)
    return Finding.of(block, np.flatnonzero(is_bottom & ~present & others_have))
