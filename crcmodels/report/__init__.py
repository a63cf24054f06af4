"""Summaries, tables, plots and bridges. Nothing here knows how anything was estimated."""
