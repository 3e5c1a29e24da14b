"""The public calls: a signature, its help, and the statement of its problem."""
