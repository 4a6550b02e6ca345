"""A linear model with normal errors, fitted by profiling."""
