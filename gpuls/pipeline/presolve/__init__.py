"""Step 2: the same problem in a form that is cheaper to solve."""
