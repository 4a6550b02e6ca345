"""The public estimators. Each validates its input, delegates the work, and stores the result."""
