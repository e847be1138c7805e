# The job of deploy/systemd/. The tables need hold only what is new tonight.
forecasts: /srv/forecasts/forecasts.csv
actuals: /srv/forecasts/actuals.csv
hierarchy: /srv/forecasts/hierarchy.csv
output: /var/lib/daskrecon/result.zarr
cluster: {kind: local}  # one worker for each core
