# The job of deploy/kubernetes/cronjob.yaml. The tables need hold only what is new tonight.
forecasts: /data/forecasts.csv
actuals: /data/actuals.csv
hierarchy: /data/hierarchy.csv
output: /data/result.zarr
cluster:
  kind: local
  workers: 2  # the pod's CPU request
