"""Correlated random coefficients by a control function (Masten and Torgovitsky 2014)."""
