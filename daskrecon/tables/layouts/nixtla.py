"""Frames with columns for each model and its intervals, such as Nixtla's and Prophet's."""

import re
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from itertools import permutations

import numpy as np

from daskrecon.core.errors import InputError, listing, warn
from daskrecon.tables.cells import Labels
from daskrecon.tables.layouts.intervals import Model, model_forecasts
from daskrecon.tables.layouts.keyed import KeyColumns
from daskrecon.tables.layouts.long import POINT_NAMES, actuals_beside
from daskrecon.tables.layouts.parameters import LEVEL_NAME, levels_named
from daskrecon.tables.parsed_rows import ParsedRows
from daskrecon.tables.rows import Columns, Rows
from daskrecon.tables.table import Table
from daskrecon.tables.vocabulary import fold, needs_only_a_mean


def has_models(keys: KeyColumns) -> bool:
    return any(model.has_spread for model in _models(keys))


def has_ends(keys: KeyColumns) -> bool:
    """Whether some columns are called lower and upper, by the table or by the config."""
    return bool(_with_ends(keys.columns, _forecast_columns(keys)))


def has_their_keys(keys: KeyColumns) -> bool:
    return keys.columns.named("unique_id") is not None or keys.columns.named("ds") is not None


def nixtla_forecasts(keys: KeyColumns) -> Iterator[ParsedRows]:
    models, actual = _models(keys), keys.columns.find("actual")
    numbers = [column for model in models for column in model.columns]
    rows = keys.load(numbers if actual is None else [*numbers, actual]).without_strays()
    parsed, family = keys.parsed(rows), rows.options.family
    if actual is not None:
        yield actuals_beside(parsed, actual)
    models = [model for model in models if model.has_spread or _has_points(rows, model)]
    stored = {model.name: _stored_family(keys, rows, model) for model in models}
    if not any(stored.values()) and not any(model.fills_a_spread(rows) for model in models):
        if family is None:
            _check_points_are_models(rows, models)
        family = {None: "point", "nbinom": "nbinom_point"}.get(family, family)
    elif family == "nbinom" and "nbinom_point" in stored.values():
        family = "nbinom_point"
    usable = [m for m in models if m.has_spread or stored[m.name] or needs_only_a_mean(family)]
    bare = listing(model.name for model in models if model not in usable)
    if not usable:
        points = f", only the point forecasts of {bare}" if bare else ""
        raise InputError(
            f"{rows.table.name}: has no forecast distribution{points}. Forecast with intervals, "
            "as in `level=[90]`, or set `family: point`."
        )
    if bare:
        warn(
            f"{rows.table.name}: there are no intervals for {bare}, so it is left out. With "
            "`family: point`, the point forecasts of every model are used."
        )
    for model in usable:
        labelled = parsed.stating({}, model=Labels.constant(model.name))
        yield from model_forecasts(labelled, model, family or stored[model.name])


def nixtla_residuals(keys: KeyColumns, actual: int) -> Iterator[ParsedRows]:
    """From a frame of fitted values."""
    table = keys.columns.table
    if keys.columns.named("cutoff") is not None and keys.origin is None:
        raise InputError(
            f"{table.name}: has a column `cutoff`, so it holds the fits of many windows, some "
            "of which saw the times being forecast. Keep the first cutoff's rows without that "
            "column, or use `residuals: past_errors`."
        )
    centres = {model.name: model.centre for model in _models(keys) if model.centre is not None}
    rows = keys.load([*centres.values(), actual]).without_strays()
    centres = {name: column for name, column in centres.items() if rows.is_numeric(column)}
    if not centres:
        raise keys.columns.missing("residual", ", nor one of fitted values")
    parsed = keys.parsed(rows)
    for name, column in centres.items():
        with np.errstate(invalid="ignore"):
            residual = rows.numbers(actual) - rows.numbers(column)
        yield parsed.stating({"residual": residual}, model=Labels.constant(name))


def _has_points(rows: Rows, model: Model) -> bool:
    return model.centre is not None and rows.is_numeric(model.centre)


def _stored_family(keys: KeyColumns, rows: Rows, model: Model) -> str | None:
    """The family that earlier runs gave this model, if tonight's columns can give it too."""
    own = rows if model.centre is None else rows.where(rows.filled(model.centre))
    family = keys.stored_family(own, model.name)
    return family if family and model.can_give(family) else None


# ---
# Which columns belong to which model.


_LEVEL = re.compile(r"(.+)[-_. ](lo[-_. ]|hi[-_. ]|ql|q-)(\d\d?(?:\.\d+)?)", re.IGNORECASE)
_OTHER_LEVEL = re.compile(rf"(.+?)[-_. ]((?=[qp]|.*%$){LEVEL_NAME.pattern})", re.IGNORECASE)
_PART = re.compile(r"(.+?)[-_. ](median|total[_ ]count|logits|loc|scale|df)", re.IGNORECASE)
_NOT_MODELS = ("index", "level_0", "h", "fold")


def _forecast_columns(keys: KeyColumns) -> list[int]:
    columns = keys.columns
    rest = columns.rest([*keys.positions, columns.find("actual"), columns.find("period")])
    names = {column: fold(columns.table.header[column]) for column in rest}
    # Beside its forecast, Prophet lists the components and regressors that it is made of.
    forecast = [column for column in rest if names[column].startswith("yhat")]
    return forecast if forecast and "trend" in names.values() else rest


def _models(keys: KeyColumns) -> list[Model]:
    columns, table, rest = keys.columns, keys.columns.table, _forecast_columns(keys)
    models = {fold(model.name): model for model in _with_ends(columns, rest)}
    if models and {"mu", "lower"} & columns.options.columns.keys():
        return [*models.values()]
    taken = {column for model in models.values() for column in model.columns}
    rest = [column for column in rest if column not in taken]
    levels = _levels(table, rest)
    for column in rest:
        header = table.header[column]
        match = _PART.fullmatch(header)
        name = levels[column][0] if column in levels else match[1] if match else header
        model = models.setdefault(fold(name), Model(name))
        if column in levels:
            model.levels[column] = levels[column][1]
        elif model.parts.setdefault(fold(match[2]) if match else "point", column) != column:
            raise InputError(f"{table.name}: has two columns {header!r}. Remove one.")
    return [model for name, model in models.items() if name not in _NOT_MODELS]


def _levels(table: Table, columns: list[int]) -> dict[int, tuple[str, float]]:
    """The model and the quantile level of columns such as `M-lo-90`, `M-q-10` and `M_p90`."""
    found, others = {}, defaultdict[str, dict[int, str]](dict)
    nixtlas = {c: match for c in columns if (match := _LEVEL.fullmatch(table.header[c]))}
    # After `q-`, TimeGPT writes percentages and TimesFM fractions.
    in_percent = {m[1] for m in nixtlas.values() if m[2].lower() == "q-" and Decimal(m[3]) >= 1}
    for column, match in nixtlas.items():
        kind, number = match[2].lower()[:2], Decimal(match[3])
        if kind in ("lo", "hi"):
            number = (100 + (number if kind == "hi" else -number)) / 200
        elif kind == "q-" and match[1] in in_percent:
            number /= 100
        found[column] = match[1], float(number)
    for column in columns:
        if column not in found and (other := _OTHER_LEVEL.fullmatch(table.header[column])):
            others[other[1]][column] = other[2]
    for name, texts in others.items():
        if len(texts) > 1:
            found |= {c: (name, level) for c, level in levels_named(table, texts).items()}
    return found


# ---
# The ends of intervals, under names such as `yhat_lower`, `LOWER_BOUND` and `Lo 80`.


_SIDES = dict.fromkeys(("lower", "low", "lo", "lwr", "lb"), 0)
_SIDES |= dict.fromkeys(("upper", "high", "hi", "upr", "ub"), 1)
_FILLERS = ("bound", "limit", "interval", "ci", "pi", "conf", "confidence", "prediction")
_WORD = re.compile(r"\d+(?:\.\d+)?|[^\W\d_]+")
_SPREAD = re.compile(r"(?:(.+)_)?(se|sd|std|stderr|std_err|standard_error|sigma|variance)")
_ROWS_TO_COMPARE, _FEWEST_ROWS = 200, 6

Pairs = dict[tuple[str, Decimal | None], list[int]]


def _with_ends(columns: Columns, rest: list[int]) -> list[Model]:
    """The models that have such ends, each with its point forecast."""
    header, options = columns.table.header, columns.options
    pairs: Pairs
    if "lower" in options.columns:
        pairs = {("", None): [columns.need("lower"), columns.need("upper")]}
    else:
        pairs = _pairs(columns, rest)
    paired = {column for pair in pairs.values() for column in pair}
    by_words = {" ".join(_words(header[c])): c for c in rest if c not in paired}
    models: dict[int | None, Model] = {}
    for (stem, percent), (lower, upper) in pairs.items():
        if stem and stem not in by_words:
            continue  # such as `price_low`, with no `price`
        point = by_words[stem] if stem else _only_point(columns, [*by_words.values()])
        has_level = bool(percent or options.interval)
        if point is None and "lower" not in options.columns and (by_words or not has_level):
            continue
        if "mu" in options.columns and point != columns.find("mu"):
            continue
        parts = {} if point is None else {"point": point}
        name = "forecast" if point is None else header[point]
        model = models.setdefault(point, Model(name, parts=parts))
        if coverage := (percent / 100 if percent else Decimal(str(options.interval or 0))):
            model.levels |= {lower: float((1 - coverage) / 2), upper: float((1 + coverage) / 2)}
        else:
            model.ends = lower, upper
    return [*models.values()]


def _words(name: str) -> list[str]:
    return _WORD.findall(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _pairs(columns: Columns, rest: list[int]) -> Pairs:
    """The lower and upper column, by what else their names say: a point forecast and a level."""
    header = columns.table.header
    sides = defaultdict[tuple[str, Decimal | None], list[list[int]]](lambda: [[], []])
    for column in rest:
        words = _words(header[column])
        named = [word for word in words if word in _SIDES]
        if len(named) != 1 or _LEVEL.fullmatch(header[column]):
            continue
        at = words.index(named[0])
        # A number before the side is part of the model's name, as in `ar12_lower`.
        after = words[at + 1 :] + words[: at == 1]
        percent = next((w for w in after if w[0].isdigit() and 1 < Decimal(w) < 100), None)
        stem = [word for word in words if word not in (named[0], percent, *_FILLERS)]
        key = " ".join(stem), Decimal(percent) if percent else None
        sides[key][_SIDES[named[0]]].append(column)
    for lower, upper in sides.values():
        if lower[1:] and upper[1:]:
            raise InputError(
                f"{columns.table.name}: any of {listing(header[c] for c in lower)} could be the "
                "lower end of the forecast's interval. Name the right ends, as in "
                f"`columns: {{lower: {header[lower[0]]}, upper: {header[upper[0]]}}}`."
            )
    return {key: [lower[0], upper[0]] for key, (lower, upper) in sides.items() if lower and upper}


def _only_point(columns: Columns, rest: list[int]) -> int | None:
    """The point forecast that ends with no model in their name belong to."""
    if "mu" in columns.options.columns or columns.find("mu") is not None:
        return columns.need("mu")
    header = columns.table.header
    if any(_LEVEL.fullmatch(header[column]) for column in rest):
        return None
    usual = [column for column in rest if fold(header[column]) in (*POINT_NAMES, "value")]
    if len(usual or rest) > 1:
        raise columns.missing("mu", ", the point forecast between the ends of its interval")
    return next(iter(usual or rest), None)


def _check_points_are_models(rows: Rows, models: list[Model]) -> None:
    """Columns with no intervals are each a model, unless one looks like the spread of another."""
    table, names = rows.table, {fold(model.name) for model in models}
    remedy = "If they are all models, set `family: point`."
    for model in models:
        spread = _SPREAD.fullmatch(fold(model.name))
        if spread and (spread[1] in names or (not spread[1] and names.intersection(POINT_NAMES))):
            raise InputError(
                f"{table.name}: {model.name!r} may be a model, or the spread of another column. "
                f"For a standard deviation, set `columns: {{mu: ..., sigma: ...}}`. {remedy}"
            )
    points = {
        m.name: rows.numbers(m.centre)[:_ROWS_TO_COMPARE] for m in models if m.centre is not None
    }
    for lower, middle, upper in permutations(points, 3) if 3 <= len(points) <= 6 else ():
        below, above = points[middle] - points[lower], points[upper] - points[middle]
        if len(rows) >= _FEWEST_ROWS and (np.abs(above - below) < (above + below) / 4).all():
            warn(
                f"{table.name}: {lower!r} and {upper!r} are read as models, but lie evenly around "
                f"{middle!r}. If they are its interval, set `columns: {{lower: {lower}, upper: "
                f"{upper}}}` and its level, as in `interval: 0.8`. {remedy}"
            )
            return
