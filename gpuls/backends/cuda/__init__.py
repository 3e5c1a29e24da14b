"""The CUDA backend. Only `probe` can be imported without CuPy."""
