"""A chance of zero, and another model's distribution for the positive y."""
