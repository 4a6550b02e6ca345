"""The fitted model, and its distribution and uncertainty at new rows."""
