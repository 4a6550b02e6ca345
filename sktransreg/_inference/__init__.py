"""Predictions, intervals, tests and summaries, as functions of a fitted result."""
