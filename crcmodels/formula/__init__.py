"""From a formula and data to one validated design. Nothing here knows of the estimators."""
