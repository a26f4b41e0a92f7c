"""The prox subproblem: CVXPY canonicalises h once, and each tick only refills the numbers."""

from operator import matmul
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import CompileError, silenced
from cvxonline._external import reraise_external
from cvxonline._graph.entries import Entries, join, scatter, vstack
from cvxonline._graph.formula import Formula, Quantity, apply, defer, is_fixed
from cvxonline._graph.graph import Form, Graph
from cvxonline._graph.linear import Affine
from cvxonline._model.depth import recursion_room
from cvxonline._model.internals import parameters_in
from cvxonline._model.lowering import Lowering
from cvxonline._model.versions import reading_private_names, tested_versions
from cvxonline._prox.recognition.entrywise import entry_of
from cvxonline._prox.recognition.partition import Partition
from cvxonline._prox.subproblem.canonical import Tensor, canonicalise
from cvxonline._prox.subproblem.multipliers import RowSources
from cvxonline._prox.subproblem.origins import row_origins
from cvxonline._prox.subproblem.statement import Statement
from cvxonline._solvers.program import Cones, Pattern, Program, Structure


class Subproblem(NamedTuple):
    """Some components of h, as the least value of a program over its auxiliaries."""

    structure: Structure
    program: Formula
    box: Formula  # its lower and upper bounds on x again, each None if there are none
    sources: RowSources


class _Rows(NamedTuple):
    """Rows of a program. The marks say which sides may be finite."""

    matrix: Entries
    lower: Quantity
    upper: Quantity
    equality: Array
    has_lower: Array
    has_upper: Array
    origins: Entries


class _Nonlinear(NamedTuple):
    """What CVXPY makes of the pieces that are not linear constraints."""

    P: Entries
    q: Quantity
    linear_rows: list[_Rows]
    cone_rows: list[_Rows]
    cones: Cones
    variables: Array  # numbers the auxiliaries by the CVXPY variable that they are part of
    constraint_ids: Array  # in the statement, of the linear rows and then the cones'
    constraint_shapes: dict[int, tuple[int, ...]]


def subproblem(lowering: Lowering, h: Partition, columns: Array) -> Subproblem:
    """Return the program for the open components, over these entries of x."""
    polyhedron, size, positions = h.polyhedron, len(columns), h.positions(columns)
    with recursion_room(lowering.depth), reading_private_names():
        statement = _statement(lowering, h)
        nonlinear = _canonical(statement, positions, size)
    of_bounds, lower, upper = polyhedron.tables[0].origins, polyhedron.lower, polyhedron.upper

    # A pinned entry goes in as an equality, which a solver can eliminate.
    pinned = columns[polyhedron.pinned[columns]]
    value, always = upper.at(pinned), np.ones(len(pinned), bool)
    selection = Entries.selection(positions[pinned])
    linear = [_Rows(selection, value, value, always, always, always, of_bounds.take(pinned))]
    table_targets = []
    for table, components in zip(polyhedron.tables, h.of_row):
        rows = np.flatnonzero(h.open[components])
        targets, matrix = rows + table.first, table.matrix.take(rows).renumbered(positions)
        marks = table.equality[rows], table.lower.present[targets], table.upper.present[targets]
        linear.append(_Rows(matrix, *table.sides(rows), *marks, table.origins.take(targets)))
        table_targets.append(targets)
    bounded = columns[(lower.present | upper.present)[columns] & ~polyhedron.pinned[columns]]
    marks = np.zeros(len(bounded), bool), lower.present[bounded], upper.present[bounded]
    selection, sides = Entries.selection(positions[bounded]), (lower.at(bounded), upper.at(bounded))
    linear += [*nonlinear.linear_rows, _Rows(selection, *sides, *marks, of_bounds.take(bounded))]

    matrices, lowers, uppers, *_, all_origins = zip(*linear, *nonlinear.cone_rows)
    A, origins, width = vstack(matrices), vstack(all_origins), size + len(nonlinear.variables)
    structure = Structure(
        size,
        _pattern(nonlinear.P, width),
        _pattern(A, width),
        np.concatenate([rows.equality for rows in linear]),
        np.concatenate([rows.has_lower for rows in linear]),
        np.concatenate([rows.has_upper for rows in linear]),
        nonlinear.cones,
        _pattern(origins, int(origins.cols.max(initial=0)) + 1),
        np.append(h.variables[columns], h.variables.max() + 1 + nonlinear.variables),
    )
    box = [
        _spread(limits, positions[bounded], size, none) if marked.any() else None
        for limits, marked, none in zip(sides, marks[1:], (-np.inf, np.inf))
    ]
    numbers = nonlinear.P.values, nonlinear.q, A.values, join(lowers), join(uppers)
    ends = np.cumsum([0, *(rows.matrix.height for rows in linear)])
    of_pinned, of_fixed, of_moving, *_, of_bounded = map(np.arange, ends, ends[1:])
    fixed = np.concatenate([pinned, table_targets[0], bounded])
    fixed_rows = np.concatenate([of_pinned, of_fixed, of_bounded])
    sources = RowSources(
        [
            (polyhedron.tables[0].written, fixed, fixed_rows),
            (polyhedron.tables[1].written, table_targets[1], of_moving),
        ],
        statement.limits,
        nonlinear.constraint_shapes,
        nonlinear.constraint_ids,
        np.append(np.arange(ends[3], ends[-2]), np.arange(ends[-1], A.height)),
    )
    return Subproblem(
        structure, defer(Program, structure, *numbers), defer(lambda *pair: pair, *box), sources
    )


def _statement(lowering: Lowering, h: Partition) -> Statement:
    statement = Statement(lowering)
    hinges = [(units, h.of_column[entry_of(units)]) for units in h.entrywise.units]
    for units, components in [*zip(h.units, h.of_unit), *hinges]:
        if h.open[components].any():
            statement.add_units(units.take(np.flatnonzero(h.open[components])))
    for other in h.others:
        statement.add_tree(other.tree, other.origin)
    return statement


def _canonical(statement: Statement, positions: Array, size: int) -> _Nonlinear:
    lowering, graph, problem = statement.lowering, statement.lowering.graph, statement.problem()
    if not statement.terms and not statement.constraints:
        none = np.zeros(0, int)
        return _Nonlinear(Entries.empty(size), np.zeros(size), [], [], Cones(), none, none, {})
    try:
        with silenced():  # warnings would speak of a problem that the user never wrote
            program = canonicalise(problem)
    except Exception as error:  # an atom that it has no rule for raises anything
        reraise_external(error)
        raise CompileError(
            f"CVXPY cannot canonicalise the prox subproblem: {error!r}. {tested_versions()}"
        ) from error

    # CVXPY's tensors multiply the parameters, flattened in Fortran order, and a final 1.
    known = sorted(
        (program.parameter_start[p.id], p)
        for p in parameters_in(problem)
        if p.id in program.parameter_start
    )
    fortran = [
        lowering.form(p).take(np.arange(p.size).reshape(p.shape).ravel("F")) for _, p in known
    ]
    theta = vstack([*fortran, graph.constant(np.ones(1))])

    # CVXPY's variable is substitution @ (x, auxiliaries) + shift.
    used = [(v, affine) for v, affine in statement.stand_ins if v.id in program.variable_start]
    places = [program.variable_start[v.id] + np.arange(v.size) for v, _ in used]
    standing = np.concatenate([np.zeros(0, int), *places])
    free = np.setdiff1d(np.arange(program.size), standing)
    matrix, offset = Affine.vstack([affine for _, affine in used])
    auxiliary = Affine(Entries.selection(size + np.arange(len(free))), Entries.empty(len(free)))
    stacked = Affine.vstack([Affine(matrix.renumbered(positions), offset), auxiliary])
    substitution, shift = stacked.take(np.append(standing, free).argsort())
    width = size + len(free)

    A, b = _matrix(graph, program.A, theta, program.height, program.size)
    q, _ = _matrix(graph, program.q, theta, 1, program.size)
    P, _ = _matrix(graph, program.P, theta, program.size, program.size)
    # CVXPY gives each quadratic a variable of its own, so the shift does not reach the cost.
    assert not np.isin(P.rows, standing).any()
    P = substitution.transposed(width) @ (P @ substitution)
    if is_fixed(A.values):
        moved = A @ shift
    else:
        moved = graph.slot(apply(matmul, A.sparse(program.size), graph.evaluate(shift)), A.height)
    dims = program.cones
    cones = Cones(tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d))
    cost = apply(np.ravel, (q @ substitution).dense(width))
    rows, origins = Affine(A @ substitution, moved + b), row_origins(program, statement, cones)
    ends = np.cumsum([0, dims.zero, dims.nonneg, sum(cones.sizes)])
    zero, nonneg, conic = (
        _rows(graph, rows.take(at), origins.take(at), is_equality=not kind)
        for kind, at in enumerate(map(np.arange, ends, ends[1:]))
    )
    variables = np.searchsorted(sorted(program.variable_start.values()), free, "right")
    stated = program.constraint_ids, program.constraint_shapes
    return _Nonlinear(P, cost, [zero, nonneg], [conic], cones, variables, *stated)


def _rows(graph: Graph, affine: Affine, origins: Entries, is_equality: bool) -> _Rows:
    """Return the rows that make an affine map zero, or else nonnegative or in the cones."""
    lower, always = graph.evaluate(-affine.offset), np.ones(origins.height, bool)
    upper, equal = lower if is_equality else np.full(origins.height, np.inf), always & is_equality
    return _Rows(affine.matrix, lower, upper, equal, always, equal, origins)


def _matrix(
    graph: Graph, tensor: Tensor, theta: Form, height: int, width: int
) -> tuple[Entries, Form]:
    """Return a tensor's matrix, and as a form the constant column that follows it."""
    last = tensor.cols == width
    constant = Entries.summed(height, tensor.rows[last], tensor.entry[last], tensor.weights[last])
    cells, inverse = np.unique((tensor.rows * width + tensor.cols)[~last], return_inverse=True)
    values = Entries.summed(len(cells), inverse, tensor.entry[~last], tensor.weights[~last])
    rows, cols = np.divmod(cells, width)
    return Entries(height, rows, cols, graph.evaluate(values @ theta)), constant @ theta


def _spread(values: Quantity, places: Array, size: int, otherwise: float) -> Quantity:
    return values if len(places) == size else apply(scatter, values, places, size, otherwise)


def _pattern(matrix: Entries, width: int) -> Pattern:
    return Pattern(matrix.height, width, matrix.rows, matrix.cols)
