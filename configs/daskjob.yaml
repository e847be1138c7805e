# The job of deploy/kubernetes/daskjob.yaml. The runner and the workers mount /data.
forecasts: /data/forecasts.csv
actuals: /data/actuals.csv
hierarchy: /data/hierarchy.csv
output: /data/result.zarr
cluster:
  kind: address  # the operator sets DASK_SCHEDULER_ADDRESS
  timeout: 900   # nodes may have to start, and to pull the image
