"""Which terms each predictor gets."""
