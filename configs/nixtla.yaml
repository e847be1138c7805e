# A scored backtest of what StatsForecast.cross_validation(level=[90]) returns, under the
# summing matrix that hierarchicalforecast's aggregate() returns. Save both with to_csv.
forecasts: cross_validation.csv
hierarchy: summing_matrix.csv
methods: [gaussian]
