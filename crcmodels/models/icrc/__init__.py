"""Irregular correlated random coefficients in short panels (Graham and Powell 2012)."""
