"""The training rows: their canonical form, their ties, and the categories that nest them."""
