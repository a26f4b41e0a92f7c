"""Track the solution of a parameterized CVXPY problem as its parameters move."""
