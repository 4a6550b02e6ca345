"""The interval methods. `methods` has their tables."""
