# A cluster from Dask Gateway, whose environment must have daskrecon.
# Credentials come from Dask's own configuration, under gateway.auth.
forecasts: forecasts.csv
actuals: actuals.csv
hierarchy: hierarchy.csv
output: s3://my-bucket/result.zarr
cluster:
  kind: gateway
  address: https://gateway.example.com
  workers: {min: 2, max: 100}
  options: {}  # whichever your gateway offers, such as worker_memory or image
