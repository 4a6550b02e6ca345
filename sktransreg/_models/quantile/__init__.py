"""Transformed quantile regression in two stages (Fitzenberger, Wilke and Zhang)."""
