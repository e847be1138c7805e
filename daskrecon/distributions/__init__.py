"""Forecast distributions. Each family that users name is built into one of four kinds."""
