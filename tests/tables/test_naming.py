from itertools import product

import pytest

from daskrecon.datasets.source_layout import SourceLayout
from daskrecon.hierarchy.keys import KeyScheme, SeriesKeys
from daskrecon.tables.layouts.keyed import Naming

NESTED = [[], ["state"], ["state", "item"]]


@pytest.mark.parametrize("levels", [NESTED, [*NESTED, ["item"]], [["item"], ["state"]]])
@pytest.mark.parametrize("options", [{}, {"qualified": True}, {"total": "all"}])
@pytest.mark.parametrize("odd", ["WA", "a/b", "a=b", "", "total", "all", "<aggregated>"])
def test_the_keys_of_every_series_can_be_read_back(levels, options, odd):
    states, items = zip(*product(["CA", odd], ["tea", "rice"]), strict=True)
    naming = Naming(KeyScheme(levels, **options), {"state": [*states], "item": [*items]})
    by_name = {name: keys for keys, name in naming.irregular().items()}
    layout = SourceLayout().with_keys(SeriesKeys(naming.scheme, by_name))
    wanted = {name: keys for keys, name in naming.known.items()}
    assert [*zip(*layout.keys_of(wanted).values(), strict=True)] == [*wanted.values()]
