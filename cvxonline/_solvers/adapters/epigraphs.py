"""Give curvature to the auxiliaries of abs and hinge terms, and leave the minimiser where it is.

Such a t is in just two rows, with slacks s1 >= 0 and s2 >= 0, and its cost presses it onto one of
them. So s1 s2 is nonnegative where the rows hold, and zero at the minimiser. Adding a little of
it curves t, and takes some curvature from x. A dense solver then has a definite Hessian.
"""

from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._solvers.program import Structure


class SlackProducts(NamedTuple):
    """The weighted sum of those products."""

    rows: Array  # the first row of each pair, and then the second
    partners: Array  # the other row of the same pair
    weight: float
    of_partners: Array  # their coefficients, times the weight
    hessian: Array

    @staticmethod
    def of(rows: Array, A: Array, weight: float) -> "SlackProducts":
        partners = np.roll(rows, len(rows) // 2)
        weighted = weight * A[partners]
        return SlackProducts(rows, partners, weight, weighted, A[rows].T @ weighted)

    def cost(self, q: Array, lower: Array) -> Array:
        return q - lower[self.rows].dot(self.of_partners)

    def remove_from(self, y: Array, u: Array, lower: Array) -> None:
        """Turn the multipliers, in place, into those of the program without the products."""
        held, slacks = y[self.rows], self.of_partners.dot(u) - self.weight * lower[self.partners]
        y[self.rows] = np.where(held, held + slacks, 0.0)


def paired_rows(structure: Structure, flat: Array) -> Array | None:
    """Return these columns' rows, if each is an auxiliary with two one-sided rows of its own."""
    A = structure.A
    entries = np.flatnonzero(flat[A.cols])
    rows = A.rows[entries[A.cols[entries].argsort(kind="stable")]]
    is_paired = (np.bincount(A.cols, minlength=A.width)[flat] == 2).all()
    if flat[: structure.size].any() or not is_paired or len(np.unique(rows)) < len(rows):
        return None
    return None if structure.has_upper[rows].any() else rows.reshape(-1, 2).T.ravel()
