"""Plan the factorisation of a sparse symmetric matrix: its order, its fill and its updates."""

from itertools import chain

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from cvxonline._arrays import Array
from cvxonline._native.builder import SMALLER, Builder, NotNative
from cvxonline._native.layout import FactorPlan

# The most entries in a factor, and the most multiplications that one factorisation takes.
MOST_ENTRIES, MOST_PRODUCTS = 2_000_000, 300_000_000
TOO_LARGE = "the problem's factorisation is too large for the sparse kernel"
# A node with this many times the root of the order as neighbours goes last, as in AMD.
_DENSE = 10


class Elimination:
    """The pattern of L, for a matrix that has entries at these pairs of nodes and on its diagonal.

    Attributes:
        products: The multiplications that one factorisation takes.
    """

    def __init__(self, order: int, first: Array, second: Array, is_early: Array) -> None:
        """The nodes that `is_early` marks go first. No two of them may be neighbours."""
        if len(first) > MOST_ENTRIES:
            raise NotNative(TOO_LARGE, SMALLER)
        graph = sp.csr_array((np.ones(len(first), np.float32), (first, second)), (order, order))
        graph = graph + graph.T
        early, late = np.flatnonzero(is_early), np.flatnonzero(~is_early)
        ties = graph[early][:, late]
        left = graph[late][:, late] + ties.T @ ties
        sequence = _minimum_degree(left)
        late, counts, below = late[sequence], *_fill(left[sequence][:, sequence])
        columns = np.concatenate([early.repeat(np.diff(ties.indptr)), late.repeat(counts)])
        rows = np.concatenate([np.sort(late)[ties.indices], late[below]])

        # Leaves need no updates, and loops of one length in a row are quicker.
        rank = np.argsort(np.concatenate([early, late]))
        counts, is_leaf = np.bincount(columns, minlength=order), np.ones(order, bool)
        is_leaf[rows] = False
        self._nodes = np.lexsort((rank, counts * is_leaf, ~is_leaf))
        self._order, self._leaves, self._places = order, int(is_leaf.sum()), self._nodes.argsort()
        self._keys = np.sort(self._places[columns] * order + self._places[rows])
        self.entries, self.products = len(self._keys), float(counts @ (counts + 1)) / 2

    def places(self, first: Array, second: Array) -> Array:
        """Return where the entries at these pairs of nodes are in L."""
        first, second = self._places[first], self._places[second]
        keys = np.minimum(first, second) * self._order + np.maximum(first, second)
        return self._keys.searchsorted(keys)

    def describe(self, builder: Builder) -> FactorPlan:
        order, (columns, rows) = self._order, np.divmod(self._keys, self._order)
        starts = columns.searchsorted(np.arange(order + 1))
        # Updates of one column that have the same rows from there on are done four at a time.
        marks = np.random.default_rng(0).integers(2**40, size=order)[rows]
        totals, lengths = np.append(0, marks.cumsum()), starts[columns + 1] - np.arange(len(rows))
        tails = totals[starts[columns + 1]] - totals[:-1]
        places = np.lexsort((tails, rows * order + lengths))
        keys = np.array([tails, rows, lengths])[:, places]
        runs = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
        sizes = np.diff(runs, append=len(places))
        is_single = np.arange(len(places)) >= (runs + sizes // 4 * 4).repeat(sizes)
        keys = 2 * rows[places] + is_single
        places = places[keys.argsort(kind="stable")]
        ends = np.bincount(keys, minlength=2 * order).cumsum()[2 * self._leaves :]
        tables = self._nodes, starts, rows, ends, np.column_stack([columns[places], places])
        return FactorPlan(order, self._leaves, *map(builder.table, tables))


def _minimum_degree(graph: sp.csr_array) -> Array:
    """Return the nodes in SuperLU's order. It is asked for a factor that keeps almost nothing."""
    is_dense = np.diff(graph.indptr) > _DENSE * graph.shape[0] ** 0.5
    kept = np.flatnonzero(~is_dense)
    if len(kept) > 1:
        graph = graph[kept][:, kept] if is_dense.any() else graph
        matrix = sp.csc_array(graph + (1 + 1e3 * graph.sum()) * sp.eye_array(len(kept)))
        options = {"SymmetricMode": True}
        factor = spilu(matrix, 1.0, 1, None, "MMD_AT_PLUS_A", 0.0, 1, 1, options)
        kept = kept[factor.perm_c.argsort()]
    return np.append(kept, np.flatnonzero(is_dense))


def _fill(graph: sp.csr_array) -> tuple[Array, Array]:
    """Return the number of entries in each column of L, and their rows, end to end."""
    graph = sp.triu(graph, 1, "csr")
    starts, neighbours = graph.indptr.tolist(), graph.indices.tolist()
    inherited: dict[int, set[int]] = {}
    columns, entries, products = [], 0, 0
    for node in range(graph.shape[0]):
        below = inherited.pop(node, set())
        below.discard(node)
        below.update(neighbours[starts[node] : starts[node + 1]])
        columns.append(tuple(below))
        entries, products = entries + len(below), products + len(below) ** 2 // 2
        if entries > MOST_ENTRIES or products > MOST_PRODUCTS:
            raise NotNative(TOO_LARGE, SMALLER)
        if below and (known := inherited.setdefault(min(below), below)) is not below:
            known.update(below)
    counts = np.fromiter(map(len, columns), np.intp, len(columns))
    return counts, np.fromiter(chain.from_iterable(columns), np.intp, entries)
