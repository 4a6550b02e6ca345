"""Competing risks: one model for each cause, and the first event of any."""
