"""The Monte Carlo studies of the statistics about unit slopes."""

STUDIES = {}
