"""The steps of the fit. steps.py has them in order."""
