"""What a result with no store remembers of its base dataset, so that `to_frame` can label it."""

import xarray as xr

from daskrecon.source_layout import merged_attrs

GIVEN = "base_labels"  # the key in the result's encoding


def remember_base(result: xr.Dataset, base: xr.Dataset) -> xr.Dataset:
    """Keep the base's labels and origins in the encoding, so that the variables are a store's."""
    result.attrs |= merged_attrs(base)
    result.encoding[GIVEN] = base.drop_vars([name for name in base.data_vars if name != "origin"])
    return result
