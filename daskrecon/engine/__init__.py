"""One block of reconciliations, from forecasts to scores."""
