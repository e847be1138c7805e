"""Our own layout: families, extra dimensions, origins, and rows that conflict."""

import subprocess
import sys

import fsspec
import pytest
from numpy import nan
from numpy.testing import assert_array_equal
from scipy import special, stats

from daskrecon import DaskreconWarning, read_forecasts
from daskrecon.tables import read_values
from tests.tables.helpers import assert_same, refusal


def test_one_table_may_mix_every_family(write):
    base = read_forecasts(
        write("""
        time,series,family,mu,size,alpha,sigma,count,probability,sample,quantile,value
        1,a,Negative Binomial,2,3
        2,a,nbinom,4,,0.5
        1,b,poisson,5
        1,c,bernoulli,0.25
        2,d,gaussian,-1,,,2
        1,e,pmf,,,,,0,0.75
        1,e,pmf,,,,,1000000,0.25
        2,e,pmf,,,,,3,1
        1,f,samples,,,,,,,10,,8
        1,f,samples,,,,,,,9,,7
        2,f,samples,,,,,,,9,,6
        2,g,quantiles,,,,,,,,90%,4
        2,g,quantiles,,,,,,,,0.1,3
        """)
    )
    families = ["nbinom", "poisson", "bernoulli", "gaussian", "pmf", "samples", "quantiles"]
    assert base.family.values.tolist() == families
    assert_array_equal(base.mu[:, :4], [[2, 5, 0.25, nan], [4, nan, nan, -1]])
    assert_array_equal([base["size"][:, 0], base.alpha[:, 0]], [[3, nan], [nan, 0.5]])
    assert_array_equal(base.sigma[:, 3], [nan, 2])
    assert base.pmf_series.values.tolist() == ["e"] * 3
    assert base.pmf_count.values.tolist() == [0, 3, 1_000_000]
    assert_array_equal(base.pmf_probability, [[0.75, nan, 0.25], [nan, 1, nan]])
    assert base["sample"].values.tolist() == [9, 10]
    assert_array_equal(base.sample_value.sel(series="f"), [[7, 8], [6, nan]])
    assert base.quantile_level.values.tolist() == [0.1, 0.9]
    assert_array_equal(base.quantile_value.sel(series="g"), [[nan, nan], [3, 4]])


@pytest.mark.parametrize(
    ("columns", "family"),
    [
        ("mu,size", "nbinom"),
        ("mu,alpha", "nbinom"),
        ("Mean,SD", "gaussian"),
        ("prob,count", "pmf"),
        ("sample,value", "samples"),
        ("quantile,value", "quantiles"),
    ],
)
def test_the_family_is_inferred_where_there_is_no_doubt(write, columns, family):
    assert read_forecasts(write(f"time,series,{columns}\n1,a,0.5,1")).family.item() == family


def test_the_family_is_asked_for_where_there_is_doubt(write):
    path = write("time,series,mu\n1,a,0.5")
    assert read_forecasts(path).family.item() == "point"
    assert read_forecasts(path, family="Bernoulli").family.item() == "bernoulli"
    assert "nbinom, gaussian" in refusal(write("time,series,mu,size,sigma\n1,a,1,1,1"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("family,mu\n1,a,poisson,1\n1,b,poison,1", "row 3: unknown family 'poison'. Did you mean"),
        ("family,mu\n1,a,poisson,1\n1,b,,1", "row 3: the row has no family"),
        ("family,mu\n1,a,poisson,1\n2,a,bernoulli,1", "row 3: the forecast for time 2, series 'a'"),
        ("family,mu\n1,a,gaussian,1", "no column 'sigma', which the family gaussian needs"),
        ("mu,size\n1,a,1,1\n1,b,1,1\n1, a,1,1", "row 4: a duplicate of row 2: both are for time 1"),
        ("shop,mu,size\n1,a,x,1,1\n1,a,y,1,1", "set `dimensions: [shop]`"),
        ("count,probability\n1,a,0,.5\n1,a,0.0,.5", "time 1, series 'a', count 0."),
        ("count,probability\n1,a,0,.5\n1,a,1.5,.5", "row 3, column 'count': the count is 1.5"),
        ("count,probability\n1,a,-1,1", "row 2, column 'count': the count is -1"),
        ("count,probability\n1,a,1e12,1", "limit of 20,000,000"),
        ("quantile,value\n1,a,5,1", "row 2, column 'quantile': the level is 5"),
        ("horizon,mu,size\n1,a,soon,1,1", "row 2, column 'horizon': 'soon' is not a number"),
        ("sample,value,actual\n1,a,1,1,5\n1,a,2,1,6", "the actual for time 1, series 'a' is 5"),
        ("origin,mu,size\n5,a,4,1,1\n5,b,3,1,1", "row 2: the origin is 4, but another row"),
        ("low,high\n1,a,1,2", "describe no forecast"),
    ],
)
def test_a_fault_is_named_with_its_file_and_row(write, table, message):
    path = write(f"time,series,{table}")
    assert refusal(path).startswith(str(path)) and message in refusal(path)


def test_lists_and_globs_are_one_table(write, tmp_path):
    whole = read_forecasts(write("time,series,mu,size\n1,a,1,2\n2,a,3,4"))
    write("time,series,mu,size\n2,a,3,4", "[new] files/2.csv")
    first = write("Series;Time;Size;Mu\na;1;2;1", "[new] files/1.csv")
    assert_same(read_forecasts(tmp_path / "[new] files/*.csv"), whole)
    assert_same(read_forecasts([first, tmp_path / "[new] files/?.csv"]), whole)
    assert f"a duplicate of {first}, row 2" in refusal([first, tmp_path / "table.csv"])
    assert "no file matches" in refusal(tmp_path / "*.parquet")
    assert "Did you mean 'table.csv'?" in refusal(tmp_path / "tabel.csv")
    assert "is a folder" in refusal(tmp_path)


def test_urls_are_read_and_their_secrets_are_not_shown():
    memory = fsspec.filesystem("memory")
    memory.pipe({f"/tables/{t}.csv": b"time,series,actual\n%d,a,7\n" % t for t in (1, 2)})
    assert read_forecasts(None, "memory://tables/*.csv").actual.values.tolist() == [[7], [7]]
    memory.rm("/tables", recursive=True)
    assert "hunter2" not in refusal("memory://me:hunter2@tables/1.csv?signature=hunter2")


def test_further_dimensions_and_renamed_columns(write):
    forecasts = write("""
        day,sku,Shop,size,method,horizon,mu,k
        1,a,01,10,x,2,1,5
        1,a,02,9,x,1,2,6
        """)
    actuals = write("day,sku,shop,sold\n2,b,01,3", "actuals.csv")
    columns = {"time": "day", "series": "sku", "store": "shop", "actual": "sold", "alpha": "k"}
    options = {"columns": columns, "dimensions": ["store", "size", "method"]}
    base = read_forecasts(forecasts, actuals, **options)
    assert base.mu.dims == ("time", "horizon", "method_", "size_", "store", "series")
    assert base.actual.dims == ("time", "store", "series")
    assert base.store.values.tolist() == ["01", "02"] and base.size_.values.tolist() == [9, 10]
    assert base.alpha.sel(time=1, horizon=2, size_=10, store="01", series="a").item() == 5
    assert base.family.values.tolist() == ["nbinom", ""]
    assert base.actual.sel(time=2, store="01", series="b") == 3 and base.mu.count() == 2
    options["dimensions"] += ["region"]
    assert "no column 'region', which `dimensions` names" in refusal(forecasts, **options)


@pytest.mark.parametrize(
    ("columns", "header"),
    [({"mu": "sales", "actual": "sales"}, "sigma,sales"), ({"actual": "value"}, "sample,value")],
)
def test_a_forecast_is_not_taken_for_the_actual_of_the_same_name(write, columns, header):
    actuals = write(f"time,series,{columns['actual']}\n1,a,7", "actuals.csv")
    base = read_forecasts(write(f"time,series,{header}\n2,a,1,5"), actuals, columns=columns)
    assert_array_equal(base.actual, [[7], [nan]])


def test_the_family_may_vary_by_model(write):
    path = write("time,series,model,family,mu\n1,a,m,poisson,1\n1,a,n,bernoulli,1\n1,b,n,poisson,1")
    family = read_forecasts(path, dimensions="model").family
    assert family.dims == ("model", "series")
    assert family.values.tolist() == [["poisson", ""], ["bernoulli", "poisson"]]


def test_an_origin_gives_a_horizon_only_where_windows_overlap(write):
    table = "time,origin,series,mu,size\n10,5,a,1,1\n20,5,a,2,1"
    base = read_forecasts(write(table + "\n30,,a,3,1"))
    assert base.origin.dims == ("time",)
    assert_array_equal(base.origin, [5, 5, nan])
    assert read_forecasts(write(table), dimensions="horizon").horizon.values.tolist() == [1, 2]

    base = read_forecasts(write(table + "\n20,10,a,3,1\n30,10,a,4,1"))
    assert_array_equal(base.mu.sel(series="a"), [[1, nan], [3, 2], [nan, 4]])
    assert_array_equal(base.origin, [[5, nan], [10, 5], [nan, 10]])


def test_a_table_of_actuals_wins_over_those_beside_the_forecasts(write):
    forecasts = write("time,horizon,series,mu,size,actual\n1,1,a,1,1,5\n1,2,a,1,1,\n2,1,a,1,1,6")
    assert read_forecasts(forecasts).actual.values.tolist() == [[5], [6]]
    with pytest.warns(DaskreconWarning, match="differ in 1 of their actuals"):
        base = read_forecasts(forecasts, write("time,series,actual\n2,a,7\n3,a,8", "late.csv"))
    assert base.actual.values.tolist() == [[5], [7], [8]]


def test_actuals_that_have_not_come_yet_are_no_fault(write):
    with pytest.warns(DaskreconWarning, match="has no rows"):
        base = read_forecasts(
            write("time,series,mu,size\n1,a,1,1"), write("time,series,actual", "a")
        )
    assert set(base) == {"mu", "size"}


def test_residuals_keep_their_own_times_and_their_gaps(write):
    residuals = write("time,horizon,series,residual\n1,1,a,.5\n2,1,a,-1\n2,1,b,3\n2,9,b,4", "r.csv")
    base = read_forecasts(write("time,horizon,series,mu,sigma\n5,1,a,1,1"), residuals=residuals)
    assert base.time.values.tolist() == [5] and base.horizon.values.tolist() == [1]
    assert base.residual.dims == ("residual_time", "horizon", "series")
    assert_array_equal(base.residual[:, 0], [[0.5, nan], [-1, 3]])


@pytest.mark.parametrize(
    ("convention", "column", "value"),
    [
        ("scipy", "p", 0.2),
        ("R", "prob", 0.2),
        ("scipy", "logits", special.logit(0.2)),
        ("torch", "probs", 0.8),
        ("torch", "logits", special.logit(0.8)),
        ("neuralforecast", "logits", 0.8),
    ],
)
def test_a_negative_binomial_by_probability_needs_its_convention(write, convention, column, value):
    path = write(f"time,series,n,{column}\n1,a,3,{value}")
    assert "Set `nbinom_convention`" in refusal(path)
    base = read_forecasts(path, nbinom_convention=convention)
    mu, size = base.mu.item(), base["size"].item()
    assert (mu, mu + mu**2 / size) == pytest.approx(stats.nbinom.stats(3, 0.2), rel=1e-12)


@pytest.mark.parametrize("cells", ["3,1.5", "3,0", ",0.5"])
def test_an_impossible_probability_is_refused(write, cells):
    path = write(f"time,series,size,p\n1,a,3,1\n2,a,{cells}")
    assert "row 3, column 'p'" in refusal(path, nbinom_convention="scipy")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"famly": "poisson"}, "Did you mean 'family'?"),
        ({"family": "gamma"}, "unknown family 'gamma'"),
        ({"columns": {"day": "time"}}, "Ours comes first: {time: day}"),
        ({"columns": {"origin": "made"}}, "has no column 'made'"),
        ({"dimensions": ["series"]}, "not an extra dimension"),
        ({"encoding": "ansii"}, "unknown encoding"),
        ({"timezone": "Europe/Roma"}, "Did you mean 'Europe/Rome'?"),
    ],
)
def test_a_bad_option_is_refused(write, options, message):
    assert message in refusal(write("time,series,mu,size\n1,a,1,1"), **options)


def test_plain_values_are_long_or_wide(write):
    long = read_values(write("date,series,spread\n2024-01-31,a,1\n2024-01-31,b,2\n2024-02-01,a,3"))
    assert_array_equal(long, [[1, 2], [3, nan]])
    assert long.identical(read_values(write("Day,b,a\n2024-02-01,,3\n2024-01-31,2,1")))


def test_reading_does_not_import_the_compiler(write):
    path = write("time,series,mu,size\n1,a,1,1")
    code = "import sys, daskrecon; daskrecon.read_forecasts(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    assert "pyarrow" in modules and not {"numba", "distributed"} & set(modules)
