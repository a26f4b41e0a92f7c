"""Split h into components that share no entry of x, and track which have been given a method."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries, vstack
from cvxonline._graph.graph import Form, Graph
from cvxonline._prox.recognition.entrywise import EntrywisePart, entry_of
from cvxonline._prox.recognition.pieces import Pieces, Units
from cvxonline._prox.recognition.polyhedron import Polyhedron


class Partition:
    """A *link* is a unit, a row or an unrecognised tree: anything that ties entries together."""

    def __init__(
        self, graph: Graph, pieces: Pieces, polyhedron: Polyhedron, variables: Array
    ) -> None:
        """`variables` numbers the entries of x by their variable."""
        self.graph, self.polyhedron, self.others = graph, polyhedron, pieces.others
        self.variables = variables
        self.units: list[Units] = []
        hinges = []
        for units in pieces.units:
            single = entry_of(units) >= 0
            if single.any():
                hinges.append(units.take(np.flatnonzero(single)))
            if units.kind in ("abs", "pos"):  # one that reads nothing is a constant
                single |= units.argument.matrix.counts() == 0
            if not single.all():
                self.units.append(units.take(np.flatnonzero(~single)) if single.any() else units)
        self.entrywise = EntrywisePart(graph, polyhedron, hinges)
        reads = [_reads(units.argument.matrix, units.width) for units in self.units]
        reads += [_reads(table.matrix, 1) for table in polyhedron.tables]
        reads.append(vstack([_read_by(graph, other.forms) for other in pieces.others]))
        links, size = vstack(reads), graph.x.size
        # A link that reads nothing may still be infeasible. It joins entry 0, and meets a solver.
        unread = np.flatnonzero(links.counts() == 0)
        rows, cols = np.append(links.rows, unread) + size, np.append(links.cols, 0 * unread)
        edges = sp.coo_array((np.ones(len(rows)), (rows, cols)), (size + links.height,) * 2)
        self.count, labels = connected_components(edges, directed=False)
        self.of_column = labels[:size]
        of_links = np.split(labels[size:], np.cumsum([read.height for read in reads])[:-1])
        self.of_unit, self.of_row = of_links[: len(self.units)], of_links[len(self.units) : -1]
        self.links = np.bincount(labels[size:], minlength=self.count)
        self.open = np.ones(self.count, bool)

    def made_of(self, components: Sequence[Array], columns: Array | None = None) -> Array:
        """Mark the open components whose links are all among these, and columns among those."""
        found = np.bincount(np.concatenate([np.zeros(0, int), *components]), minlength=self.count)
        marked = self.open & (self.links > 0) & (found == self.links)
        if columns is not None:
            marked[self.of_column[~columns]] = False
        return marked

    def alone(self, components: Array) -> Array:
        """Mark the links that have an open component to themselves."""
        return self.open[components] & (self.links[components] == 1)

    def claim(self, columns: Array) -> Array:
        self.open[self.of_column[columns]] = False
        return columns

    def columns(self, marked: Array) -> Array:
        return np.flatnonzero(marked[self.of_column])

    def positions(self, columns: Array) -> Array:
        """Return the place of each entry of x among these columns, or -1."""
        positions = np.full(len(self.of_column), -1)
        positions[columns] = np.arange(len(columns))
        return positions


def _reads(matrix: Entries, width: int) -> Entries:
    return Entries(
        matrix.height // width, matrix.rows // width, matrix.cols, np.ones(len(matrix.rows))
    )


def _read_by(graph: Graph, forms: Sequence[Form]) -> Entries:
    """Return one row that covers every entry of x that these forms depend on."""
    cols = graph.entries_read(*forms)
    return Entries(1, np.zeros(len(cols), int), cols, np.ones(len(cols)))
