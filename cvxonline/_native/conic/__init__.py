"""Lower a subproblem to the sparse interior-point kernel."""
