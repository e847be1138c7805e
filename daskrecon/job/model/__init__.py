"""Base forecasts made by the job itself: event counts, their history, and the model's fits."""
