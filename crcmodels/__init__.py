"""Regressions with correlated random coefficients."""

__version__ = "0.1.0"
