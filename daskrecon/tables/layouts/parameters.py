"""A forecast's parameters, where a table spreads them over rows or gives them in another form."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal

import numpy as np

from daskrecon.core.errors import InputError, counted, listing, warn
from daskrecon.core.limits import MAX_PMF_COUNT
from daskrecon.distributions.families import FAMILIES, nbinom_with
from daskrecon.tables.cells import Labels, combined
from daskrecon.tables.layouts.keyed import whole_labels
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Rows
from daskrecon.tables.stored import StoreView
from daskrecon.tables.table import Table

# The family that a column of counts, draws or levels implies.
ENTRY_FAMILIES = {f.entry_columns[0]: name for name, f in FAMILIES.items() if f.entry_columns}

# From the median towards the highest quantile. Among deciles, a Gaussian is there at 0.3 sigmas.
_FAR_UP = 0.25
_LEVEL_NOISE = 2e-7  # relative


def entry_rows(parsed: ParsedRows, family: str, column: int, values: np.ndarray) -> ParsedRows:
    """`column` holds each row's count, draw or level."""
    rows = parsed.rows
    if family == "pmf":
        counts = whole_labels(rows, column, "count", 0, MAX_PMF_COUNT)
        return parsed.stating({"pmf_probability": values}, family, count=counts)
    if family == "samples":
        return parsed.stating({"sample_value": values}, family, sample=rows.names(column, "sample"))
    levels = rows.numeric_labels(column, "quantile level")
    if (bad := (levels.values < 0) | (levels.values > 1)).any():
        row = levels.first_row(bad)
        raise InputError(
            f"{rows.place(row, column)}: the level is {levels.values[levels.codes[row]]:g}. "
            "Give one between 0 and 1, such as 0.05, or a percentage with its sign, such as 5%."
        )
    # Sums of floats give levels such as 0.15000000000000002, which are no other level than 0.15.
    levels = Labels(levels.codes, _without_noise(levels.values))
    return parsed.stating({"quantile_value": values}, family, quantile_level=levels)


def _without_noise(levels: np.ndarray) -> np.ndarray:
    """Each level as the short decimal that it is, but for the rounding of a float32 or better."""
    short = np.array([float(f"{level:.5f}") for level in levels])
    return np.where(np.abs(levels - short) <= _LEVEL_NOISE * levels, short, levels)


def with_stored_levels(parsed: ParsedRows, stored: StoreView) -> ParsedRows:
    """Earlier releases stored levels with their noise. Keep to those, so that nothing is redone."""
    if "quantile_level" not in parsed.keys or not stored.has("quantile_level"):
        return parsed
    known, levels = stored.dataset["quantile_level"].values, parsed.keys["quantile_level"]
    spelled = dict(zip(_without_noise(known), known, strict=True)) | {x: x for x in known}
    values = np.array([spelled.get(level, level) for level in levels.values])
    return parsed.stating(parsed.values, parsed.family, quantile_level=Labels(levels.codes, values))


def quantile_columns(parsed: ParsedRows, levels: dict[int, float]) -> ParsedRows:
    table = parsed.rows.table
    by_level: dict[float, int] = {}
    for column, level in levels.items():
        if by_level.setdefault(level, column) != column:
            raise InputError(
                f"{table.name}: the columns {table.column_name(by_level[level])} and "
                f"{table.column_name(column)} are both the quantile at {level:g}. Remove one."
            )
    values = np.stack([parsed.rows.numbers(column) for column in levels])
    across = Labels.across(_without_noise(np.array([*levels.values()])).tolist())
    return parsed.stating({"quantile_value": values}, "quantiles", quantile_level=across)


def mean_beside(quantiles: ParsedRows, means: np.ndarray) -> Iterator[ParsedRows]:
    """The means that say more than their quantiles, if any do. `means` has one for each row.

    Such a mean lies far up among the quantiles or above them, or its lowest quantiles tie, as
    those of a slow item do. One that equals the median is a copy, which many tools write.
    """
    levels, values = quantiles.keys["quantile_level"], quantiles.values["quantile_value"]
    forecasts = quantiles.without("quantile_level")
    distinct, level = np.unique(levels.values, return_inverse=True)
    if distinct.size < 2 or np.isnan(means).all():
        return
    is_long, keys = values.ndim == 1, forecasts.keys_and_origin
    forecast = combined([*keys.values()])[0] if is_long else np.arange(means.size)
    table = np.full((distinct.size, forecast.max() + 1), np.nan)
    table[level[levels.codes], forecast] = values
    given = np.flatnonzero(~np.isnan(means))
    _, firsts, own = np.unique(forecast[given], return_index=True, return_inverse=True)
    rows, differs = given[firsts], np.zeros(means.size, bool)
    differs[given] = ~np.isclose(means[given], means[rows][own], rtol=1e-6, atol=0)
    if differs.any():
        row = int(differs.argmax())
        warn(
            f"{forecasts.place(row)}: an earlier row gives another mean for "
            f"{forecasts.describe(row)}. The means of such forecasts are not used."
        )
        rows = rows[~np.isin(forecast[rows], forecast[differs])]
    table, mean = table[:, forecast[rows]], means[rows]

    distance = np.where(np.isnan(table), np.inf, np.abs(distinct - 0.5)[:, None])
    middle = distance <= distance.min(axis=0) + 1e-9  # two levels, if there is no median
    with np.errstate(invalid="ignore"):
        median = np.where(middle, table, 0).sum(axis=0) / middle.sum(axis=0)
        (lowest, second), highest = np.sort(table, axis=0)[:2], np.fmax.reduce(table)
        far_up = mean - median > _FAR_UP * (highest - median)
        far_up &= ~np.isclose(mean, median, rtol=1e-6, atol=0)
        tied = (lowest == second) & (mean > lowest) & (mean != median)
    telling = np.zeros(means.size, bool)
    telling[rows[(far_up | tied) & ~np.isnan(second)]] = True
    if telling.any():
        yield forecasts.stating({"quantile_mean": means}, "quantiles").where(telling)


# ---
# The levels that columns are named for, such as `0.05`, `q0.05`, `q05`, `p2.5`, `q975` and `5%`.


LEVEL_NAME = re.compile(
    r"(quantile|percentile|ql|q|p)?[\s_=-]*(\d{1,3}|\d{0,2}[.,]\d+|\d[.,]?\d*e-\d\d?)\s*(%)?"
)


def levels_in_header(table: Table, columns: Sequence[int]) -> dict[int, float]:
    levels = levels_named(table, {column: table.header[column] for column in columns})
    header = [name.lower() for name in table.header]
    if levels and "median" in header and 0.5 not in levels.values():
        levels[header.index("median")] = 0.5
    return levels


def levels_named(table: Table, texts: Mapping[int, str]) -> dict[int, float]:
    """The level of each column whose text names one, by the most plausible reading of them all."""
    plain = {column: unicodedata.normalize("NFKC", text).lower() for column, text in texts.items()}
    names = {c: match for c, text in plain.items() if (match := LEVEL_NAME.fullmatch(text))}
    numbers = {c: Decimal(name[2].replace(",", ".")) for c, name in names.items()}
    if not any(name[1] or name[3] or 0 < numbers[c] < 1 for c, name in names.items()):
        return {}
    in_percent = max(numbers.values()) > 1
    padded = {c for c, name in names.items() if name[2].isdigit() and len(name[2]) == 3}
    if (
        in_percent
        and max(numbers.values()) < 50
        and not (padded or all(n[3] for n in names.values()))
    ):
        return {}  # q1, q2 and q3 may as well be quartiles, or quarters

    def reading(per_mille: set[int], fractions: bool) -> tuple[Decimal, ...]:
        scales = dict.fromkeys(names, 100)
        scales |= {c: 1 for c, n in numbers.items() if not in_percent or (fractions and n < 1)}
        scales |= dict.fromkeys(per_mille, 1000) | {c: 100 for c, name in names.items() if name[3]}
        return tuple(numbers[c] / scales[c] for c in names)

    choices: list[set[int]] = [{c for c in padded if numbers[c] != 100}, set(), padded]
    readings = [*dict.fromkeys(reading(some, f) for some in choices for f in (False, True))]
    best = max(map(_plausibility, readings))
    first, *others = (levels for levels in readings if _plausibility(levels) == best)
    if others:
        one, other = (", ".join(f"{float(x):g}" for x in levels) for levels in (first, others[0]))
        raise InputError(
            f"{table.name}: the columns {listing(table.header[c] for c in names)} may be the "
            f"quantiles at {one}, or at {other}. Name the level of each, as in "
            f"`columns: {{q{float(first[0]):g}: {table.header[next(iter(names))]}}}`."
        )
    return dict(zip(names, map(float, first), strict=True))


def _plausibility(levels: tuple[Decimal, ...]) -> tuple[bool, ...]:
    """Real levels are distinct and reach the median from both sides. Most also come in pairs."""
    ordered = sorted(levels)
    around = ordered[0] <= Decimal("0.5") <= ordered[-1]
    return (
        ordered[-1] <= 1,
        len(set(levels)) == len(levels),
        around,
        {1 - level for level in levels} == set(levels),
        around and list(levels) in (ordered, ordered[::-1]),
        around and Decimal("0.5") in levels,
    )


# ---
# Forecasts that are a mean and a spread.


def with_sigma(
    parsed: ParsedRows, mu: np.ndarray, sigma: np.ndarray, family: str | None
) -> ParsedRows:
    """Gaussians with these means and standard deviations, or counts if the family is nbinom."""
    mu = without_bare_points(parsed, mu, np.isnan(sigma))
    if family != "nbinom":
        return parsed.stating({"mu": mu, "sigma": sigma}, "gaussian")
    if (bad := (sigma < 0) | np.isinf(sigma) | np.isinf(mu)).any():
        index = int(bad.argmax())
        raise InputError(
            f"{parsed.place(index)}: the forecast for {parsed.describe(index)} "
            f"has the mean {mu.flat[index]:g} and sigma {sigma.flat[index]:g}. Give finite "
            "numbers, and a sigma of 0 or more."
        )
    mu, alpha = nbinom_with(mu, sigma)
    return parsed.stating({"mu": mu, "alpha": alpha}, "nbinom")


def without_bare_points(
    parsed: ParsedRows, points: np.ndarray, lacks_spread: np.ndarray
) -> np.ndarray:
    """The point forecasts, with NaN for each that has no spread, so that it counts as missing."""
    if not (bare := lacks_spread & ~np.isnan(points)).any():
        return points
    warn(f"{first_of(parsed, bare)} a point but no spread. Such a forecast counts as missing.")
    return np.where(bare, np.nan, points)


def first_of(parsed: ParsedRows, flagged: np.ndarray) -> str:
    """The start of a warning about some rows, up to its verb."""
    index, n = int(flagged.argmax()), int(flagged.sum())
    others = f" and {counted(n - 1, 'other')} have" if n > 1 else " has"
    return f"{parsed.place(index)}: the forecast for {parsed.describe(index)}{others}"


# ---
# Negative binomials that are given by a probability, on which libraries disagree.


def mean_from(rows: Rows, size: np.ndarray, column: int, is_logit: bool) -> np.ndarray:
    given = rows.numbers(column)
    with np.errstate(all="ignore"):
        mean = size * nbinom_odds(rows, column, is_logit)
    if (bad := ~np.isfinite(mean) & ~np.isnan(given)).any():
        row = int(bad.argmax())
        raise InputError(
            f"{rows.place(row, column)}: {given[row]:g} with a size of {size[row]:g} is no "
            f"negative binomial in the convention of {rows.options.nbinom_convention}. Check "
            "both, and `nbinom_convention`."
        )
    return mean


@np.errstate(all="ignore")
def nbinom_odds(rows: Rows, column: int, is_logit: bool) -> np.ndarray:
    """The mean divided by the size. NaN where a probability is not from 0 to 1."""
    convention, table = rows.options.nbinom_convention, rows.table
    if convention is None:
        raise InputError(
            f"{table.name}: libraries disagree on what {table.column_name(column)} means in a "
            "negative binomial. Set `nbinom_convention` to `scipy` or `r` if the mean is "
            "size·(1 − p)/p, to `torch` if it is size·p/(1 − p), or to `neuralforecast`, whose "
            "logits column holds Torch's p."
        )
    given, counts_failures = rows.numbers(column), convention in ("scipy", "r")
    if is_logit and convention != "neuralforecast":
        return np.exp(-given if counts_failures else given)
    odds = (1 - given) / given if counts_failures else given / (1 - given)
    return np.where((given < 0) | (given > 1), np.nan, odds)
