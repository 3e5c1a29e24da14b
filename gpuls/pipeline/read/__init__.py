"""Step 1: the caller's arguments, checked and on a backend, as statements of problems."""
