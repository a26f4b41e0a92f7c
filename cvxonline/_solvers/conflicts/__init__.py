"""Constraints that conflict by rounding: find the rows, shift their sides, and solve again."""
