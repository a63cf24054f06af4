"""A specification and data to one validated design, and again for new data."""
