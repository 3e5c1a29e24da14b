"""Backends: where arrays live and how the hot loops run."""
