"""The algorithms, each written once against the array API."""
