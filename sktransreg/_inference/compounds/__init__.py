"""Questions that are functions of several averages, one to a file."""
