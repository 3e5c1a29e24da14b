"""Methods for l1-regularized least squares."""
