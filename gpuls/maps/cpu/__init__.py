"""The forms that maps take on the CPU."""
