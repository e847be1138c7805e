# A scheduler that someone else runs, over mutual TLS. The job leaves it running.
forecasts: forecasts.csv
actuals: actuals.csv
hierarchy: hierarchy.csv
output: /shared/result.zarr
cluster:
  kind: address
  address: tls://scheduler.example.com:8786
  tls: {ca_file: tls/ca.pem, cert: tls/client.pem, key: tls/client.key}
