# Workers as SLURM jobs. Submit it with deploy/slurm/daskrecon.sbatch, or run it on a login node.
# The paths must be on a disk that the nodes share.
forecasts: /scratch/backtest/forecasts.csv
actuals: /scratch/backtest/actuals.csv
hierarchy: /scratch/backtest/hierarchy.csv
output: /scratch/backtest/result.zarr
cluster:
  kind: slurm
  workers: {min: 8, max: 256}  # one core each
  options:                     # of dask_jobqueue.SLURMCluster, such as queue, account, interface
    cores: 8                   # for each job
    memory: 16GB
    walltime: "04:00:00"       # a job that reaches it is replaced
    log_directory: /scratch/backtest/logs
