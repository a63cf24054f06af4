"""The formula language: text to a specification. Nothing here sees the data."""
