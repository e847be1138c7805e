import pandas as pd
import pytest

from daskrecon import DaskreconWarning, Hierarchy, InputError, read_forecasts
from daskrecon.core.options import parse
from daskrecon.tables import read_base, read_edges, read_hierarchy
from daskrecon.tables.options import HierarchySource, TableOptions
from tests.tables.helpers import as_workbook, assert_same, refusal

TREE = Hierarchy.from_edges([("all", "01"), ("all", "ab"), ("ab", "a"), ("ab", "NA")])
LEVELS = [[], ["state"], ["state", "city"]]


@pytest.mark.parametrize(
    "table",
    [
        "parent,child\nall,01\nall,ab\nab,a\nab,NA",
        "child,parent\nall,\na,ab\nNA,ab\nab,all\n01,all",
        "unique_id,01,a,NA\nall,1.0,1.0,1.0\nab,0,1,1\n01,1,0,0\na,0,1,0\nNA,0,0,1",
        ",unique_id,01,a,NA\n0,all,1,1,1\n1,ab,0,1,1",
        ",01,a,NA\nab,,1,1\n\nall,1,1,1",
        "Our matrix\n\nname;01;a;NA\nall;1,0;1,0;1,0\nab;0,0;1,0;1,0\nSource: ours",
        as_workbook(
            S=[
                ["Title"],
                [None, "", "01", "a", "NA"],
                [None, "all", 1, 1, 1],
                [None, "ab", 0, 1, 1],
            ]
        ),
    ],
    ids=range(7),
)
def test_edges_and_matrices(write, table):
    assert read_hierarchy(HierarchySource(path=write(table))) == TREE


def test_frames_and_renamed_columns(write):
    matrix = pd.DataFrame([[1, 1, 1], [0, 1, 1]], ["all", "ab"], ["01", "a", "NA"])
    assert read_hierarchy(matrix) == read_hierarchy(matrix.astype(bool)) == TREE
    options = TableOptions(columns={"parent": "sector", "child": "firm"})
    assert read_edges(write("firm,sector\nb,x\na,x"), options) == [("x", "b"), ("x", "a")]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("parent,child\na,b\nb,a", "cycle"),
        ("parent,child\na,b\n,c", "row 3: 'c' has no parent"),
        ("parent,child\nc,\na,b", "row 2: 'c' has no child"),
        ("parent,kid\na,b", "no column 'child'"),
        ("from,to\na,b", "`columns: {parent: ...}`"),
        ("a,b\na,c", "no column 'parent'"),
        ("name,a,b\nall,1,inf", "row 'all', column 'b' holds inf"),
        ("name,a,b\nall,1,1\nx,0,NA", "row 3, column 'b': the matrix has no value"),
        ("name,a,b\nall,1,1\nx,0,yes", "row 3, column 'b': 'yes' is not a number"),
    ],
)
def test_a_bad_hierarchy_is_refused(write, table, message):
    found = refusal(path := write(table), reader=read_hierarchy)
    assert found.startswith(str(path)) and message in found


def test_remarks_are_warned_of(write):
    with pytest.warns(DaskreconWarning, match="row 3: 'Source: ours' has no child"):
        assert read_edges(write("parent,child\na,b\nSource: ours")) == [("a", "b")]
    with pytest.warns(DaskreconWarning, match="no number under 'Remarks'"):
        assert read_hierarchy(write("name,a,b,Remarks\nall,1,1,ok")).bottoms == ("a", "b")


@pytest.fixture
def places(write):
    keys = write("Places\nCity,State\nNY,NY\nAlbany,NY\nAlbany,NY\nNapa,CA\n,DC", "keys.csv")
    return HierarchySource(keys=keys, levels=LEVELS)


def test_key_columns_build_a_ragged_hierarchy(places):
    hierarchy = read_hierarchy(places)
    assert hierarchy.uppers == ("total", "NY", "CA")
    assert hierarchy.bottoms == ("NY/NY", "NY/Albany", "CA/Napa", "DC")


@pytest.mark.parametrize("qualified", [False, True])
def test_key_columns_stand_in_for_series(write, places, qualified):
    places = places.model_copy(update={"qualified": qualified})
    rows = ["1,,,0", "1,,NY,1", "1,,CA,2", "1,NY,NY,3", "1,Albany,NY,4", "1,Napa,CA,5", "1,,DC,6"]
    path = write("\n".join(["time,city,state,actual", *rows]))
    base = read_base(None, path, None, options=TableOptions(), hierarchy_source=places)
    in_order = base.actual.sel(series=list(read_hierarchy(places).series))
    assert in_order.values.tolist() == [list(range(7))]
    assert_same(read_forecasts(None, path, levels=LEVELS, qualified=qualified), base)


def test_a_city_without_its_state_does_not_pass_for_the_state(write, places):
    path = write("time,state,city,actual\n1,CA,,1\n1,,NY,1")
    message = refusal(
        None, path, None, reader=read_base, options=TableOptions(), hierarchy_source=places
    )
    assert "row 3: the hierarchy has no series with the keys 'city=NY'" in message


def test_only_the_combinations_of_keys_that_occur_are_made():
    keys = pd.DataFrame({column: [f"{column}{i}" for i in range(3000)] for column in "abcdefg"})
    base = read_forecasts(None, keys.assign(time=1, actual=1.0), levels=[[], list("abcdefg")])
    assert base.sizes == {"time": 1, "series": 3000}


def test_spans_of_time():
    hierarchy = read_hierarchy(HierarchySource(temporal=4, spans=[2]))
    assert hierarchy.series == ("p1-p2", "p3-p4", "p1", "p2", "p3", "p4")


@pytest.mark.parametrize(
    "given", [{}, {"keys": "k.csv"}, {"temporal": 4, "keys": "k"}, {"path": "h", "spans": [2]}, []]
)
def test_a_source_is_of_one_kind(given):
    with pytest.raises(InputError, match="config: "):
        parse(HierarchySource, given, "config")
