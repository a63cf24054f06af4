"""Slow, dense versions of the estimators, written straight from the papers."""
