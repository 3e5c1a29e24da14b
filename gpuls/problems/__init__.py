"""The public solvers: each checks its input, chooses a method and certifies the answer."""
