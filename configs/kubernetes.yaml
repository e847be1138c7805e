# From any machine with access to Kubernetes: the Dask operator starts a cluster for this run.
# The pods share no disk with that machine, so the result goes to object storage.
forecasts: forecasts.csv
actuals: actuals.csv
hierarchy: hierarchy.csv
output: s3://my-bucket/result.zarr
cluster:
  kind: kubernetes
  workers: {min: 2, max: 100}
  options:  # of dask_kubernetes.operator.KubeCluster
    image: registry.example.com/daskrecon:0.1.0
    worker_command: dask worker --nthreads 1 --memory-limit 2GiB  # the limit below
    resources:
      requests: {cpu: "1", memory: 2Gi}
      limits: {memory: 2Gi}
