"""Base forecasts from raw history: extreme events, and the score-driven model."""
