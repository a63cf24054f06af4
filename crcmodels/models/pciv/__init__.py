"""Per-cluster instrumental variables (Bates and Kim 2023)."""
