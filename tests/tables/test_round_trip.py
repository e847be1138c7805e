"""Random datasets, written in random dialects by code that shares nothing with the reader."""

import csv
import gzip
import re
import unicodedata
from datetime import datetime
from itertools import product

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from daskrecon import InputError, read_forecasts
from tests.tables.helpers import as_csv

COLUMNS = ["time", "horizon", "series", "family", "mu", "size", "sigma"]
COLUMNS += ["count", "probability", "sample", "quantile", "value"]
SCALARS = {"nbinom": ("mu", "size"), "poisson": ("mu",), "gaussian": ("mu", "sigma")}
ENTRIES = {
    "pmf": ("count", "probability", [0, 1, 7, 1500]),
    "samples": ("sample", "value", [1, 2, 10]),
    "quantiles": ("quantile", "value", [0.025, 0.5, 0.9]),
}

any_names = st.one_of(
    st.sampled_from(["01", "NA", "null", "1e5", "time", "a/b", "1,5"]),
    st.text("abÉß東 ,;\"'|/\t\n.1", min_size=1, max_size=6).map(str.strip).filter(bool),
)
# A quote before a tab is how a formula is guarded, and the reader takes it off.
names = any_names.filter(lambda name: not re.match("'+\t", name))
numbers = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.integers(0, 10**7).map(lambda n: n / 1000),
)
moments = st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1))
time_axes = st.one_of(
    st.sets(times, min_size=1, max_size=3)
    for times in (
        st.integers(-(10**6), 10**6),
        moments.map(lambda moment: moment.replace(second=0, microsecond=0)),
    )
)


@st.composite
def datasets(draw):
    """Rows, each a dict of the cells that it fills."""
    families = draw(
        st.dictionaries(names, st.sampled_from([*SCALARS, *ENTRIES]), min_size=1, max_size=4)
    )
    rows = []
    for time, horizon, series in product(sorted(draw(time_axes)), (1, 2), families):
        if rows and draw(st.booleans()):
            continue
        keys = {"time": time, "horizon": horizon, "series": series, "family": families[series]}
        if families[series] in SCALARS:
            rows.append(keys | {name: draw(numbers) for name in SCALARS[families[series]]})
            continue
        label, value, labels = ENTRIES[families[series]]
        for entry in draw(st.lists(st.sampled_from(labels), min_size=1, unique=True)):
            rows.append(keys | {label: entry, value: draw(numbers)})
    # Draws that no two series share are numbered anew, which another test covers.
    drawn = {(row["series"], row["sample"]) for row in rows if "sample" in row}
    assume(len({name for name, _ in drawn}) < 2 or len({n for _, n in drawn}) < len(drawn))
    return draw(st.permutations(rows))


@st.composite
def files(draw, rows):
    """The file's bytes, and the keys that settle what it may leave in doubt."""
    mark, separator = draw(
        st.sampled_from([".", ".,", ". ", ",", ",.", ",\u00a0"]).map(lambda s: (s[0], s[1:]))
    )
    order, spelling = draw(
        st.sampled_from(
            [
                (None, "%Y-%m-%dT%H:%M:%S"),
                (None, "%d %B %Y %H:%M"),
                ("dmy", "%d.%m.%Y %H:%M"),
                ("mdy", "%m/%d/%Y %I:%M %p"),
            ]
        )
    )
    case = draw(st.sampled_from([str, str.upper, " {} ".format]))
    accents = draw(st.sampled_from(["NFC", "NFD"]))

    def cell(name, value):
        if isinstance(value, float):
            return f"{value:,}".translate({ord("."): mark, ord(","): separator})
        if isinstance(value, datetime):
            return value.strftime(spelling)
        return case(value) if name == "family" else unicodedata.normalize(accents, str(value))

    columns = draw(st.permutations(COLUMNS))
    lines = [[cell(name, row.get(name, "")) for name in columns] for row in rows]
    lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from([[], [""] * 12])))
    title = draw(st.sampled_from([[], [["Forecasts, all of them"], []]]))
    text = as_csv(
        [*title, [case(name) for name in columns], *lines],
        draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    options = {"date_order": order, "decimal": draw(st.sampled_from([mark, None]))}
    return gzip.compress(content) if draw(st.booleans()) else content, options, mark


def as_rows(base):
    """Every number in the dataset, under its labels."""
    found = {}
    for name, variable in base.data_vars.items():
        for index in np.argwhere(variable.notnull().values):
            labels = {d: base[d].values[i] for d, i in zip(variable.dims, index, strict=True)}
            if name == "pmf_probability":
                labels["series"] = base.pmf_series.values[index[-1]]
                labels["pmf_entry"] = base.pmf_count.values[index[-1]]
            keys = [labels.pop(dim) for dim in ("time", "horizon", "series")]
            family = base.family.sel(series=keys[-1]).item()
            column = name.split("_")[-1]
            found[(str(keys[0]), *keys[1:], family, column, *labels.values())] = variable.values[
                *index
            ]
    return found


@settings(max_examples=80)
@given(st.data())
def test_a_random_dataset_in_a_random_dialect_reads_back_unchanged(tmp_path_factory, data):
    rows = data.draw(datasets())
    content, options, mark = data.draw(files(rows))
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_bytes(content)
    try:
        base = read_forecasts(path, **options)
    except InputError as error:
        # The only refusal allowed is the question about 1,234, and its answer must do.
        assert options["decimal"] is None and "Set `decimal:" in str(error)
        base = read_forecasts(path, **options | {"decimal": mark})

    expected = {}
    for row in rows:
        time = row["time"] if isinstance(row["time"], int) else np.datetime64(row["time"], "ns")
        keys = (str(time), row["horizon"], row["series"], row["family"])
        if row["family"] in SCALARS:
            expected |= {(*keys, name): row[name] for name in SCALARS[row["family"]]}
        else:
            label, value, _ = ENTRIES[row["family"]]
            expected[(*keys, value, row[label])] = row[value]
    assert as_rows(base) == expected
