"""Each model fits a sample, and says what it implies at new rows."""
