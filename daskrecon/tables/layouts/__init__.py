"""The ways in which a table can hold forecasts, actuals or residuals. Each yields `ParsedRows`."""
