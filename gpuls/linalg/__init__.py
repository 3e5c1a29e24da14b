"""Linear algebra for the methods, written against the array API."""
