"""The stores: their Zarr layout, block writes, markers, journal and lock."""
