"""The statements of the problems, and their proofs. Methods propose; these decide."""
