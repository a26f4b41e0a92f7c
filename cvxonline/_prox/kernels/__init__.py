"""Proximal operators on plain arrays. Nothing here knows CVXPY."""
