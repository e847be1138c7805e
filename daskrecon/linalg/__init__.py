"""Gaussian algebra on a covariance that is diagonal plus low rank, and the solvers for it."""
