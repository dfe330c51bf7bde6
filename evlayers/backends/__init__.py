"""Two solvers of one `Problem`."""
