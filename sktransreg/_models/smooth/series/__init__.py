"""Forecasts: how a predictor goes on beyond the last date, in each series of a frame."""
