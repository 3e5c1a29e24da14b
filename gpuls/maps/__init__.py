"""Linear maps bound to a backend: dense, sparse, transforms and compositions."""
