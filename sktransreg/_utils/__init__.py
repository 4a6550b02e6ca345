"""Tools that know nothing of transformations or regression."""
