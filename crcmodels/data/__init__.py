"""A user's frame or arrays as clean columns, labels and a calendar."""
