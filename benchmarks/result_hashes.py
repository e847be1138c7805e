"""Hash the results on small simulated inputs, to show which of them a change has altered.

    python benchmarks/result_hashes.py record before.json
    python benchmarks/result_hashes.py compare before.json [--only SUBSTRING]

Each case has a hash for each variable, of its dimensions, type and every bit of its values. A
method's refusal of an input is recorded too. `compare` lists what differs or is gone, ignores what
is new, and exits 1 if it listed anything. Only the public API is used, so any release can be
recorded. The last bits depend on the processor and the libraries, so use one machine for both.
"""

import argparse
import hashlib
import json
import logging
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client
from scipy import stats

import daskrecon as dr

METHODS = [
    *("bottom_up", "importance", "exact", "top_down", "gaussian"),
    *("mcmc", "proportions", "projection", "student_t"),
]
COUNTS = ["nbinom", "poisson", "bernoulli", "pmf", "count_samples", "count_quantiles"]
CONTINUOUS = ["gaussian", "samples", "quantiles", "point"]
SETTINGS = {"samples": 2000, "energy_samples": 100, "coverages": [0.5, 0.9], "seed": 1}
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
# Each is an input, and a method with options other than its defaults.
OPTIONS = [
    *(
        ("gaussian", {"name": "gaussian", "covariance": covariance})
        for covariance in ("independent", "sample", "diagonal", "given", "ols", "structural")
    ),
    *(
        ("gaussian", {"name": name, "scale": "residuals"})
        for name in ("gaussian", "importance", "top_down")
    ),
    *(
        ("gaussian", {"name": "projection", "weights": weights})
        for weights in ("balanced", "ols", "structural", "variance", "shrink", "bottom_up")
    ),
    *(
        ("nbinom", {"name": "projection", "dependence": dependence})
        for dependence in ("implied", "errors", "independent")
    ),
    *(
        (family, method)
        for family in ("nbinom", "gaussian")
        for method in (
            {"name": "gaussian", "keep": ["total"]},
            {"name": "gaussian", "keep": {"level": 1}},
            {"name": "projection", "keep": ["total"]},
            {"name": "projection", "keep": {"level": 1}},
            {"name": "proportions", "level": 1},
            {"name": "proportions", "shares": "history"},
            {"name": "proportions", "shares": "mean_share"},
            {"name": "student_t", "season": 2},
        )
    ),
]

Case = Callable[[], xr.Dataset]
cleanup = ExitStack()


def grouped(groups: int, each: int, crossed: bool = False) -> dr.Hierarchy:
    group, item = np.divmod(np.arange(groups * each), each)
    keys = pd.DataFrame({"group": [f"g{g}" for g in group], "item": [f"i{i}" for i in item]})
    middle = [["group"], ["item"]] if crossed else [["group"]] if groups > 1 else []
    return dr.Hierarchy.from_keys(keys, [[], *middle, ["group", "item"]])


def parameters(family: str, mu: np.ndarray, rng: np.random.Generator) -> dict:
    """The variables of a base store for forecasts of about these means."""
    dims, wide, sigma = ("time", "series"), mu[..., None], np.sqrt(mu + 0.1 * mu**2)
    if family == "pmf":
        pmf = stats.poisson.pmf(np.arange(50), wide)
        return {"probability": ((*dims, "count"), pmf / pmf.sum(-1, keepdims=True))}
    if family.endswith("samples"):
        draws = rng.gamma(5, wide / 5, (*mu.shape, 60))
        draws = rng.poisson(draws).astype(float) if family in COUNTS else draws
        return {"sample_value": ((*dims, "sample"), draws)}
    if family.endswith("quantiles"):
        values = wide + sigma[..., None] * stats.norm.ppf(LEVELS)
        values = values.round().clip(0) + 0.0 if family in COUNTS else values
        return {"quantile_value": ((*dims, "quantile_level"), values)}
    spread = {"nbinom": {"size": 5 + mu}, "gaussian": {"sigma": sigma}}.get(family, {})
    return {name: (dims, values) for name, values in {"mu": mu, **spread}.items()}


def simulate(
    hierarchy: dr.Hierarchy,
    bottoms: str,
    uppers: str | None = None,
    days: int = 3,
    rate: float = 2.0,
    residuals: bool = False,
) -> xr.Dataset:
    rng, n_uppers = np.random.default_rng(0), len(hierarchy.uppers)
    uppers = uppers or ("poisson" if bottoms == "bernoulli" else bottoms)
    rate = 0.4 if bottoms == "bernoulli" else rate
    rates = rate * rng.uniform(0.2, 1.8, (days, len(hierarchy.bottoms)))
    mu = hierarchy.aggregate(rates)
    mu[:, :n_uppers] *= rng.uniform(0.9, 1.1, (days, n_uppers))
    observed = rng.binomial(1, rates) if bottoms == "bernoulli" else rng.poisson(rates)
    series, parts = pd.Index(hierarchy.series, dtype=object), []
    for family, part in ((uppers, slice(n_uppers)), (bottoms, slice(n_uppers, None))):
        labels = {
            "series": series[part],
            "family": ("series", np.full(len(series[part]), family.removeprefix("count_"), object)),
        }
        parts.append(xr.Dataset(parameters(family, mu[:, part], rng), labels))
    base = xr.concat(parts, "series", data_vars="all")
    base["actual"] = ("time", "series"), hierarchy.aggregate(observed).astype(float)
    base.coords["time"] = pd.date_range("2024-01-01", periods=days)
    for name, labels in {"count": np.arange(50), "quantile_level": LEVELS}.items():
        if name in base.dims:
            base.coords[name] = labels
    if residuals:
        errors = hierarchy.aggregate(rng.normal(size=(30, rates.shape[1]))) * rate**0.5
        errors += rng.normal(0, 0.5, errors.shape)
        errors[:6, -1] = errors[11, 1] = np.nan
        base["residual"] = ("residual_time", "series"), errors
        base.coords["residual_time"] = pd.date_range(end="2023-12-31", periods=30)
    return base


def inputs() -> Iterator[tuple[str, dr.Hierarchy, xr.Dataset, dict, list[str]]]:
    """A name, a hierarchy, base forecasts and settings, with the methods to try on them."""
    tree, crossed = grouped(2, 3), grouped(2, 3, crossed=True)
    weighted = dr.Hierarchy.from_edges([("T", "a", 2), ("T", "b", 0.5), ("T", "c", 1)])

    def on(name, hierarchy, *families, methods=METHODS, settings=None, **options):
        return name, hierarchy, simulate(hierarchy, *families, **options), settings or {}, methods

    for family in COUNTS + CONTINUOUS:
        yield on(family, tree, family)
        yield on(f"residuals/{family}", tree, family, residuals=True)
    for uppers, bottoms in [
        ("gaussian", "nbinom"),
        ("samples", "poisson"),
        ("quantiles", "gaussian"),
        ("gaussian", "samples"),
        ("nbinom", "gaussian"),
        ("point", "nbinom"),
    ]:
        yield on(f"{uppers} over {bottoms}", tree, bottoms, uppers, residuals=True)
    for family in ("nbinom", "gaussian", "point"):
        yield on(f"past_errors/{family}", tree, family, days=24, settings={"past_errors": True})
    for family in ("nbinom", "gaussian", "samples"):
        yield on(f"nonnegative/{family}", tree, family, rate=0.3, settings={"nonnegative": True})
    floor = {"nonnegative": True}
    yield on("nonnegative/residuals", tree, "gaussian", rate=0.3, residuals=True, settings=floor)
    for family in ("count_samples", "samples"):
        yield on(f"joint/{family}", tree, family, settings={"joint": True})
    for family in ("nbinom", "gaussian"):
        yield on(f"one upper/{family}", grouped(1, 3), family)
        yield on(f"crossed/{family}", crossed, family, residuals=True)
        yield on(f"weighted/{family}", weighted, family, residuals=True)
        gaps = simulate(tree, family, days=4, residuals=True)
        gaps["mu"][0, 1] = gaps["mu"][1, -1] = gaps["actual"][2, -1] = np.nan
        yield f"gaps/{family}", tree, gaps, {}, METHODS
        yield f"inactive/{family}", tree, gaps, {"absent": "inactive"}, METHODS
    pinned = simulate(tree, "gaussian", residuals=True)
    pinned["sigma"][:, [0, -1]] = 0
    yield "pinned", tree, pinned.drop_dims("residual_time"), {}, METHODS
    yield "residuals/pinned", tree, pinned, {}, METHODS
    pulled = simulate(tree, "gaussian")
    pulled["mu"][:, 0], pulled["sigma"][:, 0] = 1, 0.2
    yield "nonnegative/binding", tree, pulled, {"nonnegative": True}, METHODS
    yield "lazy", tree, simulate(tree, "nbinom", residuals=True).chunk(time=2), {}, METHODS

    quick = [name for name in METHODS if name not in ("mcmc", "student_t")]
    yield on("wide counts", grouped(1, 20), "nbinom", rate=2000, days=1, methods=quick)
    yield on("wide counts in a tree", grouped(2, 2), "nbinom", rate=20_000, days=1)
    many = {"energy_samples": 1600, "energy_betas": [0.5, 1, 2]}
    for family in ("nbinom", "gaussian"):
        large = partial(on, days=1, methods=quick)
        yield large(f"energy/{family}", grouped(3, 250), family, rate=0.3, settings=many)
    mint = ["gaussian", "projection"]
    for name, options in {
        "independent": {},
        "residuals": {"residuals": True},
        "nonnegative": {"rate": 0.3, "settings": {"nonnegative": True}},
    }.items():
        large = grouped(410, 2, crossed=True)
        yield on(f"sparse solver/{name}", large, "gaussian", days=1, methods=mint, **options)


def with_few_draws(method: str | dict) -> dict:
    method = {"name": method} if isinstance(method, str) else method
    return {"draws": 400, **method} if method["name"] in ("mcmc", "projection") else method


def reconciled(base: xr.Dataset, hierarchy: dr.Hierarchy, method: str | dict, **more) -> xr.Dataset:
    try:
        methods = [with_few_draws(method)]
        return dr.reconcile(base, hierarchy, methods=methods, **SETTINGS | more).compute()
    except dr.InputError:
        return xr.Dataset({"refused": True})


def returned(function: Callable, *arguments, **options) -> xr.Dataset:
    try:
        return function(*arguments, **options).to_dataset(name="values")
    except dr.InputError:
        return xr.Dataset({"refused": True})


def cases_in_memory() -> Iterator[tuple[str, Case]]:
    for name, hierarchy, base, settings, methods in inputs():
        for method in methods:
            yield f"{method}/{name}", partial(reconciled, base, hierarchy, method, **settings)
    tree = grouped(2, 3)
    bases = {f: simulate(tree, f, days=4, residuals=True) for f in ("nbinom", "gaussian")}
    for family, method in OPTIONS:
        base, (name, *_) = bases[family], method.values()
        if method.get("covariance") == "given":
            base = base.assign(covariance=(("series", "other_series"), np.eye(9) * 2 + 0.5))
            base.coords["other_series"] = base["series"].values
        option = " ".join(f"{key}={value}" for key, value in method.items() if key != "name")
        yield f"{name}/{option}/{family}", partial(reconciled, base, tree, method)
    for family, base in bases.items():
        for name in METHODS:
            call = partial(returned, method=with_few_draws(name), hierarchy=tree, base=base)
            yield f"{name}/sample/{family}", partial(call, dr.sample, samples=500)
            if family == "nbinom":
                yield f"{name}/probabilities", partial(call, dr.probabilities, max_count=30)
        yield f"gaussian/covariance/{family}", partial(returned, dr.covariance, base, tree)


def job_config(kind: str) -> dict:
    """A config, with frames and a Dataset in place of the paths of its files."""
    rng, tree = np.random.default_rng(0), grouped(2, 2)
    edges = pd.DataFrame(
        [("total", "g0"), ("total", "g1"), *((name[:2], name) for name in tree.bottoms)],
        columns=["parent", "child"],
    )
    base = simulate(tree, "nbinom", days=26)
    table = base.to_dataframe().reset_index()
    forecasts = table.drop(columns="actual")
    actuals = table.loc[table["series"].isin(tree.bottoms), ["time", "series", "actual"]]
    config = {"hierarchy": edges, "actuals": actuals, "chunk": 16}
    if kind == "tables":
        later = forecasts.assign(horizon=2, mu=forecasts["mu"] * 1.1)
        methods = ["projection", "gaussian", "student_t", "exact"]
        return config | {
            "forecasts": pd.concat([forecasts.assign(horizon=1), later]),
            "residuals": "past_errors",
            "methods": [*methods, {"name": "proportions", "shares": "history"}],
        }
    if kind == "base store":
        base = simulate(tree, "nbinom", "gaussian", days=5, residuals=True)
        return {"hierarchy": edges, "forecasts": base, "methods": METHODS, "chunk": 3}
    if kind == "model":
        model = {"name": "score_driven", "first_origin": 20, "refit_every": 3}
        return config | {"model": model, "methods": ["importance", "projection"]}
    if kind == "dated hierarchy":
        edges["valid_from"] = np.where(edges["child"] == tree.bottoms[-1], "2024-01-06", None)
        edges["valid_to"] = np.where(edges["child"] == tree.bottoms[0], "2024-01-20", None)
        dates = edges.set_index("child")
        starts, ends = (
            pd.to_datetime(table["series"].map(dates[name])) for name in ("valid_from", "valid_to")
        )
        active = table[~(table["time"] < starts) & ~(table["time"] > ends)]
        return {
            "hierarchy": edges,
            "forecasts": active.drop(columns="actual"),
            "actuals": active.loc[active["series"].isin(tree.bottoms), actuals.columns],
            "residuals": "past_errors",
            "methods": ["exact", "projection", "gaussian"],
            "chunk": 16,
        }
    months = pd.date_range("2023-01-01", periods=18, freq="MS")
    sizes = dict(zip(tree.series, tree.aggregate([10, 20, 30, 40]), strict=True))
    rows = [
        (months[first - 1], period, time, name, size * span * rng.uniform(0.9, 1.1), size**0.5)
        for first in (3, 4, 6, 8)
        for period, span, times in [
            ("month", 1, months[first : first // 3 * 3 + 6]),
            ("quarter", 3, months[first // 3 * 3 :: 3][:2]),
        ]
        for time in times
        for name, size in sizes.items()
    ]
    actuals = [(time, name, rng.poisson(sizes[name])) for time in months for name in tree.bottoms]
    return {
        "hierarchy": edges,
        "forecasts": pd.DataFrame(
            rows, columns=["origin", "period", "time", "series", "mu", "sigma"]
        ),
        "actuals": pd.DataFrame(actuals, columns=["time", "series", "actual"]),
        "periods": ["month", "quarter"],
        "methods": ["projection", "gaussian", "bottom_up"],
        "chunk": 3,
    }


@cache
def client() -> Client:
    """One worker in this process, which shares the kernels that are loaded already."""
    options = {"n_workers": 1, "threads_per_worker": 1, "silence_logs": logging.ERROR}
    made = Client(
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        set_as_default=False,
        **options,
    )
    return cleanup.enter_context(made)


def job(kind: str) -> xr.Dataset:
    """The variables of the store's documented groups, and the columns of its export."""
    config = SETTINGS | job_config(kind)
    config["methods"] = [with_few_draws(method) for method in config["methods"]]
    with tempfile.TemporaryDirectory() as folder:
        for key, value in config.items():
            if isinstance(value, pd.DataFrame):
                config[key] = f"{folder}/{key}.csv"
                value.to_csv(config[key], index=False)
            elif isinstance(value, xr.Dataset):
                config[key] = f"{folder}/{key}.zarr"
                value.to_zarr(config[key], consolidated=False)
        store = Path(folder, "result.zarr")
        dr.run(config, client=client(), output=store)
        parts = {"export": xr.Dataset.from_dataframe(dr.to_frame(store))}
        for group in ("", "summary", "base", "hierarchy", "model"):
            if (store / group).exists():
                parts[group] = xr.open_zarr(store, group=group or None, chunks=None).load()
    found = xr.Dataset()
    for group, part in parts.items():
        names = {name: f"{group}.{name}".lstrip(".") for name in {*part.variables, *part.dims}}
        found.update(part.rename(names))
    return found


def cases() -> Iterator[tuple[str, Case]]:
    yield from cases_in_memory()
    for kind in ("tables", "base store", "model", "periods", "dated hierarchy"):
        yield f"job/{kind}", partial(job, kind)


def digest(variable: xr.Variable) -> str:
    values = np.asarray(variable.values)
    if values.dtype.kind in "OUT":
        kind, content = "text", repr(values.tolist()).encode()
    else:
        if values.dtype.kind == "f":  # NaN has many patterns of bits
            values = np.where(np.isnan(values), np.nan, values)
        kind, content = values.dtype.str, values.tobytes()
    layout = f"{variable.dims}{values.shape}{kind}".encode()
    return hashlib.sha256(layout + content).hexdigest()[:16]


def hashes(case: Case) -> dict[str, str]:
    return {str(name): digest(variable) for name, variable in case().variables.items()}


def record(file: Path) -> int:
    found = {name: hashes(case) for name, case in cases()}
    file.write_text(json.dumps(found, indent=1, sort_keys=True))
    refused = sum("refused" in variables for variables in found.values())
    print(f"Recorded {len(found)} cases, of which {refused} are refusals.")
    return 0


def difference(expected: dict[str, str], case: Case | None) -> str:
    if case is None:
        return "the case is gone"
    try:
        found = hashes(case)
    except Exception as error:  # one broken case should not hide the others
        return f"raised {error!r}"
    if ("refused" in found) != ("refused" in expected):
        return "now refused" if "refused" in found else "no longer refused"
    return ", ".join(
        name if name in found else f"{name} (gone)"
        for name in expected
        if found.get(name) != expected[name]
    )


def compare(file: Path, only: str) -> int:
    recorded = json.loads(file.read_text())
    chosen = [(name, case) for name, case in cases() if only in name and name in recorded]
    chosen += [(name, None) for name in sorted(recorded.keys() - dict(chosen)) if only in name]
    if not chosen:
        sys.exit(f"No recorded case has {only!r} in its name.")
    differing = 0
    for name, case in chosen:
        if what := difference(recorded[name], case):
            differing += 1
            print(f"{name}: {what}", flush=True)
    print(f"{differing} of {len(chosen)} cases differ.")
    return int(differing > 0)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("record").add_argument("file", type=Path)
    comparing = commands.add_parser("compare")
    comparing.add_argument("file", type=Path)
    comparing.add_argument("--only", default="", help="only the cases with this in their name")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dr.DaskreconWarning)
    with cleanup:
        if arguments.command == "record":
            return record(arguments.file)
        return compare(arguments.file, arguments.only)


if __name__ == "__main__":
    sys.exit(main())
