"""What the smooth model supplies, so that `_inference/averages/` can correct its averages."""
