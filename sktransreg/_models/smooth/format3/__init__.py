"""What smooth models that were stored in format 3 still need. Nothing here fits."""
