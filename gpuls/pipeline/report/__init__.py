"""Step 6: from the verdicts on a call's chunks to its Result."""
