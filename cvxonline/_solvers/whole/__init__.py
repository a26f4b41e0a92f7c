"""Solve the whole problem, in CVXPY's own canonicalisation."""
