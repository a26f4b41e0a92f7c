"""The pattern of a step's linear system, which core/kkt.c fills in."""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries
from cvxonline._native.builder import ZERO, require_small
from cvxonline._native.conic.elimination import Elimination
from cvxonline._native.conic.rows import Rows

_NOWHERE = -1
# An inequality with at most this many entries makes so little fill that it can go first.
_SHORT_ROW = 8


class System:
    """Its nodes are the columns, the rows, and an axis for each cone of over three rows.

    The values of the matrices are addresses.

    Attributes:
        blocks: Three rows for each perspective and each cone, on all the columns that it has. A
            cone of over three rows has its first row, one with no values, and an empty one.
    """

    def __init__(self, P: Entries, A: Entries, rows: Rows) -> None:
        width, height, heads, sizes = P.height, A.height, rows.heads[:-1], np.diff(rows.heads)
        count, is_large = len(rows.e), sizes > 3
        members = np.vstack([np.column_stack([rows.e, rows.d, rows.w]), heads[:, None] + range(3)])
        nodes = members.copy()
        nodes[:count, 1] = rows.free_end - count + np.arange(count)
        nodes[:count, 2] = members[count:][is_large, 2] = _NOWHERE
        owners = np.full(height, _NOWHERE)
        owners[members[:count]] = np.arange(count)[:, None]
        owners[rows.free_end :] = count + np.arange(len(sizes)).repeat(sizes)
        self.blocks = _blocks(A, owners, members, width)

        # A perspective's curvature has only the columns of its arguments.
        block_nodes, cells = nodes.ravel()[self.blocks.rows], self.blocks.values
        at = np.flatnonzero((self.blocks.rows < 3 * count) & (self.blocks.rows % 3 == 1))
        next_row = at + self.blocks.counts()[self.blocks.rows[at]]
        block_nodes[at[(cells[at] == ZERO) & (cells[next_row] == ZERO)]] = _NOWHERE

        in_cones = np.arange(rows.free_end, height)
        is_across = is_large.repeat(sizes) & (in_cones > heads.repeat(sizes) + 1)
        axes = np.where(is_across, width + height + (is_large.cumsum() - 1).repeat(sizes), _NOWHERE)
        is_as_given = np.append(np.arange(rows.free_end) < rows.inequalities_end - count, is_across)
        self._pairs = [
            (P.rows, np.where(P.cols > P.rows, P.cols, _NOWHERE)),
            (A.cols, np.where(is_as_given[A.rows], width + A.rows, _NOWHERE)),
            (self.blocks.cols, np.where(block_nodes >= 0, width + block_nodes, _NOWHERE)),
            (width + in_cones, axes),
        ]
        first, second = np.concatenate(self._pairs, axis=1)
        first, second = first[second >= 0], second[second >= 0]
        order = width + height + int(is_large.sum())
        is_early = np.bincount(np.append(first, second), minlength=order) <= _SHORT_ROW
        is_early[: width + rows.equalities] = is_early[width + height :] = False
        self.elimination = Elimination(order, first, second, is_early)

    def places(self) -> list[Array]:
        """Return where the entries of P, of A, of the blocks and of the axes are in L."""
        found = self.elimination.places
        return [
            np.where(second >= 0, found(first, second), _NOWHERE) for first, second in self._pairs
        ]


def _blocks(A: Entries, owners: Array, members: Array, width: int) -> Entries:
    """`owners` gives each row's cone, and `members` each cone's three rows."""
    owned = A.where(owners[A.rows] >= 0)
    cones, cols = np.divmod(np.unique(owners[owned.rows] * width + owned.cols), width)
    require_small(3 * len(cols))
    shared = Entries(len(members), cones, cols, np.zeros(len(cols)))
    members = members.ravel()
    pattern = shared.take(np.where(members >= 0, np.arange(len(members)) // 3, -1))
    keys, wanted = A.rows * width + A.cols, members[pattern.rows] * width + pattern.cols
    at = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    cells = np.where(keys[at] == wanted, A.values[at], ZERO)
    return Entries(len(members), pattern.rows, pattern.cols, cells)
