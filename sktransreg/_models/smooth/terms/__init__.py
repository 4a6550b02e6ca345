"""The terms of a smooth function: each is a basis of functions of the columns, and a penalty."""
