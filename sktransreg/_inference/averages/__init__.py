"""Averages over rows: their correction by the observed values, and their sampling error."""
