"""Any median, variance and errors, truncated to the support (Chen and Wang)."""
