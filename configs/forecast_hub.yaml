# Weekly submissions to the FluSight hub (github.com/cdcepi/FluSight-forecast-hub), untouched.
forecasts: "*-FluSight-ensemble.csv"
target: wk inc flu hosp
actuals: actuals.csv
hierarchy: hierarchy.csv  # parent,child: US over the code of each jurisdiction
methods: [top_down]
