"""Read a CVXPY problem: one flat variable vector, terms, constraints and parameters."""
