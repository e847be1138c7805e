# The job of deploy/compose.yaml, which mounts the folder $DATA as /data in every container.
forecasts: /data/forecasts.csv
actuals: /data/actuals.csv
hierarchy: /data/hierarchy.csv
output: /data/result.zarr
cluster:
  kind: address
  address: tcp://scheduler:8786
  timeout: 120  # the containers start together
