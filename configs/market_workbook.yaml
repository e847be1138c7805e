# The workbook of Zambon, Agosto, Giudici and Corani, as they publish it in data-raw/ of
# github.com/IDSIA/bayesRecon (LGPL-3). Put it beside this file.
# Each sheet has a column for each series and no times, so its rows count from 0.
forecasts: NB_score_driven_forecasts.xlsx
actuals: NB_score_driven_forecasts.xlsx
wide: {mu: Predictions, alpha: alpha}
sheets: {actuals: Data}
hierarchy: market_hierarchy.csv
methods: [importance]
