"""The penalised solver: one predictor, the loop that fits it, and what the fit leaves."""
