"""Pooled two-stage least squares, robust to multiple LATEs (Lee 2018)."""
