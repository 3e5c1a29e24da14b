"""The forms that maps take on a GPU."""
