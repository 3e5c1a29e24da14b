"""Step 4: running the chosen methods, a chunk of the batch at a time."""
