"""Sums of results that add up across blocks."""
