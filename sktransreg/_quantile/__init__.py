"""Box-Cox quantile regression in two stages (Fitzenberger, Wilke and Zhang)."""
