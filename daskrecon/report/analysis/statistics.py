"""Turning the pooled sums into a long table of means, skills and their intervals."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.report.analysis.bootstrap import skill_margin
from daskrecon.scores.measures import MEASURES, SCORES
from daskrecon.summaries import totals
from daskrecon.summaries.totals import N_PAIRED, PAIRED, PAIRED_BASE, PART, SKILL, TOTAL, N, ratio

SERIES_MEASURES = (*(name for name in totals.MEASURES if "series" in MEASURES[name].dims), "effect")
# These judge all series at once, so they have no breakdown by series or level.
JOINT_MEASURES = (*(n for n in totals.MEASURES if n not in SERIES_MEASURES), "every_variance_fell")
_PARAMETERS = ("coverage", "beta")
COLUMNS = (
    *("reconciler", "measure", *_PARAMETERS, "n", "mean", "n_paired", "paired_mean"),
    *("paired_base_mean", "mean_skill", "skill_of_means", "skill_low", "skill_high"),
)


class Statistics:
    """Tables of scores overall, and by level, series or horizon. Each is computed on first use."""

    levels_noun, series_noun = "levels", "series"

    def __init__(self, sums: xr.Dataset, all_series: bool = True) -> None:
        self.sums = sums
        self._all_series = all_series
        # For each series of the results, its position among the series of these sums.
        self.place_of_series = np.arange(sums.sizes["series"])

    def breakdown(self, dims: Sequence[str]) -> pd.DataFrame:
        """The rows that a user gets who asks for these dimensions."""
        return self.by(dims)

    def by(self, dims: Sequence[str], measures: Collection[str] | None = None) -> pd.DataFrame:
        """A row for each label of `dims`, reconciler and measure. Other dimensions are averaged."""
        if measures is None:
            joint = self._all_series and not {"series", "level"} & set(dims)
            measures = (*SERIES_MEASURES, *(JOINT_MEASURES if joint else ()))
        if "series" in dims:
            dims = [dim for dim in dims if dim != "level"]
        frames = [frame for name in measures for frame in self._frames(name, dims)]
        table = pd.concat(frames, ignore_index=True).reindex(columns=[*dims, *COLUMNS])
        if "series" in dims:
            levels = self.sums["series_level"].to_series()
            table.insert(list(dims).index("series"), "level", table["series"].map(levels))
        return table

    @cached_property
    def overall(self) -> pd.DataFrame:
        return self.by([])

    @cached_property
    def levels(self) -> pd.DataFrame:
        return self.by(["level"])

    @cached_property
    def series(self) -> pd.DataFrame:
        return self.by(["series"])

    @cached_property
    def horizons(self) -> pd.DataFrame | None:
        return self.by(["horizon"]) if self.sums.sizes.get("horizon", 1) > 1 else None

    @cached_property
    def level_members(self) -> dict[int, np.ndarray]:
        names, levels = self.sums["series"].values, self.sums["series_level"].values
        return {int(level): names[levels == level] for level in self.sums["level"].values}

    def level_name(self, level: int) -> str:
        """How tables name a level: by its number and size, or by its series if it has one."""
        members = self.level_members[level]
        return str(members[0]) if members.size == 1 else f"level {level} ({members.size:,} series)"

    @cached_property
    def status_counts(self) -> pd.DataFrame:
        """The number of reconciliations with each status, in a row for each reconciler."""
        counts = self.summed("status_count", ["reconciler", "status"])
        labels = (self.sums[dim].values for dim in ("reconciler", "status"))
        return pd.DataFrame(counts.astype(np.int64), *labels)

    def summed(self, name: str, dims: Sequence[str]) -> np.ndarray:
        """A stored variable over these dimensions, in this order, summed over its others."""
        variable = self.sums.variables[name]
        kept = [variable.dims.index(dim) for dim in dims]
        return np.einsum(variable.values, range(variable.ndim), kept)

    def _frames(self, measure: str, by: Sequence[str]) -> Iterator[pd.DataFrame]:
        name = f"series_{measure}" if "series" in by else measure
        dims = [*by, "reconciler"]
        if measure == "effect":
            counts = self.summed(f"{name}_count", ["effect", *dims])
            n = counts.sum(axis=0)
            for effect, count in zip(self.sums["effect"].values, counts, strict=True):
                frame = self._labelled(dims, measure=effect, n=n, mean=ratio(count, n))
                yield frame[frame["n"] > 0]
            return
        if name not in self.sums:  # the store's last run was before this measure was added
            return
        stored = self.sums.variables[name].dims
        dims += [dim for dim in _PARAMETERS if dim in stored]
        if "time" in stored:
            stretches = self.summed(name, [PART, "time", *dims])
        else:
            stretches = self.summed(name, [PART, *dims])[:, None]
        yield self._labelled(dims, measure=measure, **_columns(stretches, measure in SCORES))

    def _labelled(self, dims: Sequence[str], measure: str, **columns: np.ndarray) -> pd.DataFrame:
        grids = np.meshgrid(*(self.sums.variables[dim].values for dim in dims), indexing="ij")
        arrays = {**dict(zip(dims, grids, strict=True)), **columns}
        return pd.DataFrame({"measure": measure, **{k: v.ravel() for k, v in arrays.items()}})


def _columns(stretches: np.ndarray, is_score: bool) -> dict[str, np.ndarray]:
    parts = stretches.sum(axis=1)
    columns = {
        "n": parts[N],
        "mean": ratio(parts[TOTAL], parts[N]),
        "n_paired": parts[N_PAIRED],
        "paired_mean": ratio(parts[PAIRED], parts[N_PAIRED]),
        "paired_base_mean": ratio(parts[PAIRED_BASE], parts[N_PAIRED]),
    }
    if is_score:
        of_means = totals.skill_of_means(parts)
        margin = skill_margin(*stretches[[N_PAIRED, PAIRED_BASE, PAIRED]])
        columns["mean_skill"] = ratio(parts[SKILL], parts[N_PAIRED])
        columns["skill_of_means"] = of_means
        columns["skill_low"] = np.maximum(of_means - margin, -2)
        columns["skill_high"] = np.minimum(of_means + margin, 2)
    return columns


def rows_of(table: pd.DataFrame, **labels: Any) -> list[Any]:
    """The rows with these labels, as named tuples."""
    wanted = np.ones(len(table), bool)
    for column, label in labels.items():
        wanted &= table[column].to_numpy() == label
    return list(table[wanted].itertuples(index=False))


def main_coverage(coverages: np.ndarray) -> float:
    """The interval that tables show when there is room for one: the nearest to 90%."""
    return float(coverages[np.abs(coverages - 0.9).argmin()])
