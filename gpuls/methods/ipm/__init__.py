"""The regularized primal-dual interior-point method."""
