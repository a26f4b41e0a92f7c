"""Group the columns and rows that may be one quantity at successive stages, for core/shift.c."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries
from cvxonline._native.builder import Builder
from cvxonline._native.conic.rows import Rows
from cvxonline._native.layout import Series
from cvxonline._solvers.program import Structure

_SHORTEST = 4


def find_series(
    builder: Builder,
    structure: Structure,
    rows: Rows,
    A: Entries,
    shapes: Sequence[tuple[int, ...]],
) -> list[Series]:
    """A *block* is one variable, or one constraint's rows. Blocks that are alike make a series.

    `shapes` are those of the model's variables.
    """
    variables, found = structure.variables, []
    lines = np.array([*(shape[-1] if len(shape) > 1 else 0 for shape in shapes), 0])
    # Dynamics and differences are one stage shorter than the variables that they tie.
    likely = [line - less for less in (0, 1) for line in lines[lines > 2].tolist()]

    def add(places: Array, block: int, own_line: int, is_rows: bool, width: int = 1) -> None:
        if len(places) >= _SHORTEST:
            line = next((k for k in (own_line, *likely) if k and block % k == 0), block)
            found.append(Series(builder.table(places), len(places), is_rows, line, block, width))

    own_lines = lines[np.minimum(variables, len(shapes))]
    of_columns = np.zeros(structure.width, np.int64)
    is_auxiliary = np.arange(structure.width) >= structure.size
    for number, (places, block) in enumerate(_alike(variables, 2 * own_lines + is_auxiliary)):
        of_columns[places] = number
        add(places, block, own_lines[places[0]], False)

    # A cone moves as one, so its first row stands for it.
    firsts, widths = np.arange(rows.height), np.ones(rows.height, np.intp)
    firsts[rows.free_end :] = rows.heads[:-1].repeat(np.diff(rows.heads))
    widths[rows.heads[:-1]] = np.diff(rows.heads)
    touched, last = np.zeros((2, rows.height), np.int64)
    np.bitwise_or.at(touched, firsts[A.rows], 1 << of_columns[A.cols] % 62)
    np.maximum.at(last, firsts[A.rows], variables[A.cols])
    origins = np.zeros(structure.A.height + 1, np.int64)
    origins[structure.origins.rows] = structure.origins.cols + 1
    items = np.flatnonzero(touched)
    kinds = _numbered(touched[items], rows.kinds[items], widths[items])
    for chosen, block in _alike(_numbered(kinds, last[items], origins[rows.sources[items]]), kinds):
        add(items[chosen], block, 0, True, widths[items[chosen[0]]])
    return found


def _alike(blocks: Array, kinds: Array) -> Iterator[tuple[Array, int]]:
    """For each kind and size of block, yield its places, block by block, and that size."""
    _, firsts, blocks, sizes = np.unique(blocks, True, True, True)
    groups = _numbered(kinds, sizes[blocks])
    order = np.lexsort((firsts[blocks], groups))
    for places in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else ():
        yield places, int(sizes[blocks[places[0]]])


def _numbered(*keys: Array) -> Array:
    """Give equal numbers to the places where all keys are equal."""
    order = np.lexsort(keys)
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.diff(np.array(keys)[:, order], prepend=-1).any(axis=0).cumsum()
    return numbers
