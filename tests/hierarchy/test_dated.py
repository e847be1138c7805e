import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest

from daskrecon import Hierarchy, InputError
from daskrecon.tables import read_hierarchy

COLUMNS = ["parent", "child", "valid_from", "valid_to"]
MOVE = [
    ("T", "m", None, None),
    ("T", "n", None, None),
    ("m", "a", None, None),
    ("m", "b", None, "2024-12-31"),
    ("n", "b", "2025-01-01", None),
    ("n", "c", None, None),
]


def levels(hierarchy):
    return dict(zip(hierarchy.series, hierarchy.level.tolist(), strict=True))


def under(hierarchy, upper):
    row = hierarchy.matrix[[hierarchy.uppers.index(upper)]]
    return {hierarchy.bottoms[i] for i in row.indices}


def span(rng):
    first, last = sorted(rng.integers(0, 12, 2).tolist())
    return (None if rng.random() < 0.4 else first), (None if rng.random() < 0.4 else last)


def holds(row, time):
    return (row[-2] is None or row[-2] <= time) and (row[-1] is None or time <= row[-1])


@pytest.mark.parametrize("cell", [str, pd.Timestamp, dt.date.fromisoformat, np.datetime64])
def test_a_date_stands_for_its_whole_day(cell):
    rows = [(*row[:2], *(end and cell(end) for end in row[2:])) for row in MOVE]
    moved = Hierarchy.from_edges(pd.DataFrame(rows, columns=COLUMNS))
    assert under(moved.at("2024-12-31 23:00"), "m") == {"a", "b"}
    assert under(moved.at("2025-01-01"), "m") == {"a"}
    assert under(moved.at("2025-01-01"), "n") == {"b", "c"}
    with pytest.raises(InputError, match="Choose a time"):
        moved.aggregate([1, 2, 3])


@pytest.mark.parametrize("seed", range(30))
def test_random_edges_give_the_fixed_hierarchy_of_each_time(seed):
    rng, rows = np.random.default_rng(seed), []
    crossed, weighted = seed % 3 == 0, seed % 2 == 0
    for node in range(1, 14):  # the parents of a node come before it, and 0 to 4 may be parents
        first, second = rng.integers(0, min(node, 5), 2)
        weight, move = rng.uniform(0.5, 2, 2), int(rng.integers(0, 12))
        if crossed and first != second:
            spans = [span(rng), span(rng)]
        else:
            spans = [(None, move), (move + 1, None)] if rng.random() < 0.5 else [span(rng)]
        for parent, w, ends in zip((first, second), weight, spans, strict=False):
            rows.append((f"s{parent}", f"s{node}", *([w] if weighted else []), *ends))
    columns = [*COLUMNS[:2], *(["weight"] if weighted else []), *COLUMNS[2:]]
    dated = Hierarchy.from_edges(pd.DataFrame(rows, columns=columns))
    parents = {row[0] for row in rows}
    for time in range(-1, 13):
        edges = [row[:-2] for row in rows if holds(row, time)]
        while empty := {e[1] for e in edges} & parents - {e[0] for e in edges}:
            edges = [edge for edge in edges if edge[1] not in empty]
        if edges:
            fixed = Hierarchy.from_edges(edges)
            assert dated.at(time) == fixed
            assert levels(dated.at(time)) == levels(fixed)
            assert not dated._differs_at(fixed, np.array([time])).any()


@pytest.mark.parametrize("seed", range(12))
def test_random_keys_give_the_fixed_hierarchy_of_each_time(seed):
    rng = np.random.default_rng(seed)
    groups = [[], ["state"], ["kind"], ["state", "kind"]]
    rows = [
        (f"S{rng.integers(3)}", f"k{rng.integers(2)}", f"i{rng.integers(3)}", *span(rng))
        for _ in range(15)
    ]
    rows += [("S0", "k0", "", None, 5)] * (seed % 2)  # a bottom only while no item is under it
    groups += [["state", "kind", "item"]]
    frame = pd.DataFrame(rows, columns=["state", "kind", "item", *COLUMNS[2:]])
    with warnings.catch_warnings(action="ignore"):
        dated = Hierarchy.from_keys(frame, groups)
        for time in range(-1, 13):
            valid = frame.loc[[holds(row, time) for row in rows], ["state", "kind", "item"]]
            fixed = Hierarchy.from_keys(valid, groups)
            assert dated.at(time) == fixed
            assert levels(dated.at(time)) == levels(fixed)


def test_a_table_takes_local_dates_and_the_ends_that_databases_write(tmp_path):
    path = tmp_path / "edges.csv"
    path.write_text(
        "Parent;Child;Valid From;Valid To\nT;a;01.01.0001;31.12.9999\nT;b;;31.01.2025\n"
        "T;c;01.02.2025;\n"
    )
    hierarchy = read_hierarchy(path)
    assert hierarchy.at("2025-01-31 18:00").bottoms == ("a", "b")
    assert hierarchy.at("2025-02-01").bottoms == ("a", "c")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("T,a,2025-02-01,2025-01-01", r"edges.csv, \w+ 2: valid_to is before valid_from"),
        ("T,a,2025-02-01,\nT,b,soon,", r"\w+ 3.*'soon' is not a time"),
        ("T,a,,\nT,b,,\nb,,2025-02-01,", r"\w+ 4.*only an edge can have dates"),
        ("T,m,,\nm,a,,\nm,T,2025-02-01,", r"from 2025-02-01: the hierarchy has a cycle"),
    ],
)
def test_bad_dates_are_refused_with_their_place(tmp_path, rows, message):
    path = tmp_path / "edges.csv"
    path.write_text(f"{','.join(COLUMNS)}\n{rows}\n")
    with pytest.raises(InputError, match=message):
        read_hierarchy(path)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0]])
def test_an_only_child_in_a_matrix_is_a_level_below_its_parent(order):
    rows = np.array(["Total", "de", "de_web", "en"])[order]
    matrix = np.array([[1, 1, 1], [1, 1, 0], [1, 1, 0], [0, 0, 1]])[order]
    found = levels(Hierarchy.from_matrix(matrix, rows, ["x", "y", "z"]))
    assert found == {"Total": 0, "de": 1, "en": 1, "de_web": 2, "x": 3, "y": 3, "z": 2}


def test_the_levels_of_the_page_views(data):
    hierarchy = read_hierarchy(data / "wiki" / "hierarchy.csv")
    assert np.bincount(hierarchy.level).tolist() == [1, 6, 18, 24, 150]
