"""From the pooled sums to means, skills and their intervals."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskrecon.datasets import summaries
from daskrecon.datasets.summaries import (
    N_PAIRED,
    PAIRED,
    PAIRED_BASE,
    PART,
    SKILL,
    TOTAL,
    N,
    group_codes,
    ratio,
    sum_by_group,
)
from daskrecon.report.results import ResultView
from daskrecon.scores.measures import MEASURES, SCORES, skill

# ---
# How far a skill of mean scores could be off, by a circular block bootstrap over time.
#
# The times are cut into m consecutive stretches (see datasets/summaries.py). Runs of about √m
# neighbouring stretches are resampled whole, which keeps the dependence within a run, and all
# dependence between series and horizons. There are few runs, so the interval is the replicates'
# standard deviation times a quantile of Student's t, not their percentiles. It is widened again for
# the dependence between neighbouring runs, which resampling loses. That is modelled as AR(1).


LEAST_STRETCHES = 8
_REPLICATES = 2000
_CELLS_AT_ONCE = 500
_MOST_PERSISTENCE = 0.9
# Student's t at 0.975. It is tabulated because importing SciPy would double a summary's time.
_DEGREES = np.array([10, 7, 6, 5, 4, 3, 2, 1.5, 1])
_T_QUANTILE = np.array([2.228, 2.365, 2.447, 2.571, 2.776, 3.182, 4.303, 6.017, 12.706])


def skill_margin(n: np.ndarray, base: np.ndarray, method: np.ndarray) -> np.ndarray:
    """Half the width of a 95% interval, from counts and sums over (stretch, ...).

    NaN where too few stretches hold a score.
    """
    shape = n.shape[1:]
    scored = n.reshape(len(n), -1) > 0
    used = scored.any(axis=1)
    base, method = (sums.reshape(len(n), -1)[used] for sums in (base, method))
    stretches = scored.sum(axis=0)
    margin = np.full(stretches.size, np.nan)
    cells = np.flatnonzero(stretches >= LEAST_STRETCHES)
    if cells.size:
        run = round(len(base) ** 0.5)
        weights = _resampling_weights(len(base), run)
        for part in np.array_split(cells, -(-cells.size // _CELLS_AT_ONCE)):
            margin[part] = skill(weights @ base[:, part], weights @ method[:, part]).std(axis=0)
            margin[part] /= np.sqrt(_variance_kept(base[:, part], method[:, part], run))
        runs = np.maximum(stretches / run, 2)
        margin *= np.sqrt(runs / (runs - 1)) * np.interp(1 / (runs - 1), 1 / _DEGREES, _T_QUANTILE)
    return margin.reshape(shape)


def _variance_kept(base: np.ndarray, method: np.ndarray, run: int) -> np.ndarray:
    """The share of a mean's variance that runs of this length keep, if the stretches are AR(1)."""
    influence = base * method.mean(axis=0) - method * base.mean(axis=0)
    influence /= np.maximum(np.abs(influence).max(axis=0), np.finfo(float).tiny)
    power = np.maximum((influence**2).sum(axis=0), 1)
    rho = ((influence[1:] * influence[:-1]).sum(axis=0) / power).clip(0, _MOST_PERSISTENCE)
    return 1 - 2 * rho * (1 - rho**run) / (run * (1 - rho**2))


def _resampling_weights(stretches: int, run: int) -> np.ndarray:
    """How often each replicate draws each stretch. The seed is fixed, so summaries repeat."""
    starts = np.random.default_rng(0).integers(stretches, size=(_REPLICATES, stretches // run + 1))
    drawn = (starts[:, :, None] + np.arange(run)).reshape(_REPLICATES, -1)[:, :stretches]
    cells = drawn % stretches + stretches * np.arange(_REPLICATES)[:, None]
    counts = np.bincount(cells.ravel(), minlength=_REPLICATES * stretches)
    return counts.reshape(_REPLICATES, stretches).astype(np.float64)


# ---
# The long table, with a row for each group, reconciler and measure.


SERIES_MEASURES = (
    *(name for name in summaries.MEASURES if "series" in MEASURES[name].dims),
    "effect",
)
# These judge all series at once, so they have no breakdown by series or level.
JOINT_MEASURES = (
    *(n for n in summaries.MEASURES if n not in SERIES_MEASURES),
    "every_variance_fell",
)
_PARAMETERS = ("coverage", "beta")
COLUMNS = (
    *("reconciler", "measure", *_PARAMETERS, "n", "mean", "n_paired", "paired_mean"),
    *("paired_base_mean", "mean_skill", "skill_of_means", "skill_low", "skill_high"),
)


class Statistics:
    """Tables of scores overall, and by level, series or horizon. Each is computed on first use."""

    levels_noun, series_noun = "levels", "series"

    def __init__(self, sums: xr.Dataset, all_series: bool, level_names: Mapping[int, str]) -> None:
        self.sums, self._all_series, self._level_names = sums, all_series, level_names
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
        """How tables name a level: with its size, or by its series if it has only one."""
        members, name = self.level_members[level], self._level_names[level]
        return str(members[0]) if members.size == 1 else f"{name} ({members.size:,} series)"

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
        of_means = summaries.skill_of_means(parts)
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


# ---
# A method's CRPS against base's, with every level of the hierarchy weighing the same.


class LevelSkill(NamedTuple):
    reconciler: str
    skill_of_means: float  # the skill that the mean over levels of (CRPS / base's) amounts to
    skill_low: float  # its 95% interval; NaN if there are too few times
    skill_high: float


def levels_alike(base: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up scores that are stretch × ... × level over the levels, with equal weight for each."""
    # Each level is rescaled so that base's CRPS sums to 1, or the method's if base is perfect.
    base_total = base.sum(axis=0)
    scale = np.where(base_total > 0, base_total, own.sum(axis=0))
    weights = np.divide(1, scale, out=np.zeros(scale.shape), where=scale > 0)
    return (base * weights).sum(axis=-1), (own * weights).sum(axis=-1)


def level_skill(label: str, n: np.ndarray, base: np.ndarray, own: np.ndarray) -> LevelSkill:
    """From the count and the two sums of the shared forecasts, each as stretch × level."""
    base, own = levels_alike(base, own)
    middle = float(skill(base.sum(), own.sum()))
    margin = float(skill_margin(n.sum(axis=1), base, own))
    return LevelSkill(label, middle, *np.clip([middle - margin, middle + margin], -2, 2).tolist())


def level_skills(statistics: Statistics) -> dict[str, LevelSkill]:
    """By label, for the methods that have a score where base has one too."""
    sums = statistics.summed("crps", ["reconciler", PART, "time", "level"])
    return {
        label: level_skill(label, *parts[[N_PAIRED, PAIRED_BASE, PAIRED]])
        for label, parts in zip(statistics.sums["reconciler"].values[1:], sums[1:], strict=True)
        if parts[N_PAIRED].any()
    }


# ---
# Statistics of a result by calendar period, whose `series` axis holds each series at each step.
#
# A year's errors are larger than a month's, so every breakdown keeps the periods apart. The steps
# of one period, such as the twelve months ahead, are pooled as horizons are elsewhere.


def statistics_of(results: ResultView, sums: xr.Dataset) -> Statistics:
    all_series = "series" not in results.narrowed
    if results.by_period:
        return PeriodStatistics(sums, all_series, results)
    return Statistics(sums, all_series, results.level_names)


def grouped_labels(labels: pd.DataFrame, dims: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """The group of each row of `labels`, and each group's labels. Periods are always kept apart."""
    wanted = {"period", *dims, *["level"] * ("series" in dims)}
    keys = [name for name in labels if name in wanted]
    if not keys:
        return np.zeros(len(labels), int), pd.DataFrame(index=[0])
    # Periods go from the coarsest down, then levels from the top, and series keep their order.
    ordered = labels.sort_values([n for n in ("period", "level") if n in keys], kind="stable")
    groups = ordered.groupby(keys, sort=False, observed=True).ngroup().sort_index().to_numpy()
    return groups, ordered[keys].drop_duplicates(ignore_index=True)


def with_group_labels(table: pd.DataFrame, dim: str, labels: pd.DataFrame) -> pd.DataFrame:
    """The table with its column of group numbers replaced by the groups' labels."""
    own = labels.iloc[table[dim].to_numpy(int)].reset_index(drop=True)
    own = own.astype({"period": str}) if "period" in own else own
    return pd.concat([own, table.drop(columns=dim).reset_index(drop=True)], axis=1)


class PeriodStatistics(Statistics):
    """Here a "series" is one of the user's in one period, and a "level" a level in one period."""

    levels_noun, series_noun = "periods and levels", "pairs of a period and a series"

    def __init__(self, sums: xr.Dataset, all_series: bool, results: ResultView) -> None:
        self._by_step, self._labels = sums, results.series_labels
        groups, self._cells = grouped_labels(self._labels, ["series"])
        names = self._cells["period"].astype(str)
        if "series" in self._cells:
            names += ", " + self._cells["series"]
        codes = np.zeros(len(names), np.int64)
        codes[groups] = group_codes(results.dataset)
        labels = {"series": names.to_numpy(object), "series_level": ("series", codes)}
        level_names = {
            code: f"{period}, {results.level_names[level]}"
            for code, period, level in zip(
                codes.tolist(), self._cells["period"], self._cells["level"], strict=True
            )
        }
        by_cell = sum_by_group(sums, "series", groups).assign_coords(labels)
        super().__init__(by_cell, all_series, level_names)
        self.place_of_series = groups

    def breakdown(self, dims: Sequence[str]) -> pd.DataFrame:
        if not dims:
            return self.overall
        extra = [dim for dim in dims if dim not in ("period", "level", "series", "horizon")]
        if {"series", "horizon"} & set(dims):
            axis, labels, sums = "series", self._labels, self._by_step
        else:
            # The sums by level keep their stretches of time however many series there are.
            first = np.unique(self._by_step["series_level"].values, return_index=True)[1]
            axis, labels, sums = "level", self._labels.iloc[first], self._by_step
        groups, labels = grouped_labels(labels.reset_index(drop=True), dims)
        sums = sum_by_group(sums, axis, groups)
        if axis == "series":
            sums = sums.assign_coords(series_level=("series", np.zeros(len(labels), int)))
        table = Statistics(sums, False, {}).by([axis, *extra])
        return with_group_labels(table.drop(columns=["level"] * (axis == "series")), axis, labels)
