# An out-of-sample backtest on the counts of Zambon, Agosto, Giudici and Corani. Their workbook
# is in data-raw/ of github.com/IDSIA/bayesRecon (LGPL-3). Put it beside this file.
actuals: NB_score_driven_forecasts.xlsx
sheets: {actuals: Data}
hierarchy: market_hierarchy.csv
model:
  name: score_driven
  first_origin: 1000
  refit_every: 250
methods: [exact]
