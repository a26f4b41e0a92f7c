"""CVXPY's canonical data for a DPP problem, refilled at each tick by sparse products."""

import numpy as np
import scipy.sparse as sp

from benchmarks.isolation import RefusedError


class Canonical:
    """Minimise x'Px / 2 + q'x with b - Ax in the cones ``dims``. P is its upper triangle.

    ``refill`` writes into ``P``, ``q``, ``A`` and ``b``, whose patterns never change.
    """

    def __init__(self, problem):
        if not problem.is_dpp(quad_form_dpp="qp"):
            raise RefusedError("not DPP")
        data, _, _ = problem.get_problem_data("CLARABEL")
        program, self.dims = data["param_prob"], data["dims"]
        n = program.x.size
        self._variables = [
            (name, _columns(program, leaf), leaf.shape) for name, leaf in problem.var_dict.items()
        ]
        self._values = np.ones(program.total_param_size + 1)  # the last 1 is for the constants
        self._slots = {
            leaf.name(): (
                _span(program.param_id_to_col, leaf),
                _stored_entries(problem.param_dict[leaf.name()], leaf.size),
            )
            for leaf in program.parameters
        }

        # Each of CVXPY's maps has a row for each entry of a matrix, in column order.
        m = data["b"].size
        hessian = sp.coo_array((n * n, self._values.size)) if program.P is None else program.P
        self.P, to_P = _pattern(hessian, (n, n), is_upper=True)
        self.A, to_A = _pattern(-program.A, (m, n))
        to_q, to_b = sp.csr_array(program.q)[:n], _rows(program.A, m * n + np.arange(m))
        self.q, self.b = to_q @ self._values, to_b @ self._values
        targets = {"P": self.P.data, "q": self.q, "A": self.A.data, "b": self.b}
        self._parts = [
            (key, target, product, self._parameters_in(product))
            for (key, target), product in zip(targets.items(), (to_P, to_q, to_A, to_b))
        ]
        for name, leaf in problem.param_dict.items():
            self._store(name, leaf.value)
        for _, target, product, _ in self._parts:
            target[:] = product @ self._values

    def refill(self, values):
        """Take a tick. Map each of "P", "q", "A" and "b" that it changes to its new entries."""
        for name, value in values.items():
            self._store(name, value)
        changed = {}
        for key, target, product, names in self._parts:
            if not names.isdisjoint(values):
                target[:] = product @ self._values
                changed[key] = target
        return changed

    def point(self, x):
        x = np.array(x)
        return {name: x[span].reshape(shape, order="F") for name, span, shape in self._variables}

    def _store(self, name, value):
        span, entries = self._slots[name]
        self._values[span] = np.ravel(value, "F")[entries]

    def _parameters_in(self, product):
        used = np.bincount(product.indices, minlength=self._values.size)
        return {name for name, (span, _) in self._slots.items() if used[span].any()}


def _span(columns, leaf):
    return slice(columns[leaf.id], columns[leaf.id] + leaf.size)


def _columns(program, variable):
    """Where a variable's entries are in x. CVXPY replaces one that has an attribute.

    The stand-in keeps the id or the name. That of a symmetric matrix is its upper triangle.
    """
    stored = next(
        v for v in program.variables if v.id == variable.id or v.name() == variable.name()
    )
    span = _span(program.var_id_to_col, stored)
    if stored.size == variable.size:
        return span
    columns, (i, j) = np.zeros(variable.shape, int), np.triu_indices(variable.shape[0])
    columns[i, j] = columns[j, i] = np.arange(span.start, span.stop)
    return columns.ravel()


def _stored_entries(parameter, size):
    """CVXPY keeps only the upper triangle of a symmetric parameter, row by row."""
    if size == parameter.size:
        return slice(None)
    return np.ravel_multi_index(np.triu_indices(parameter.shape[0]), parameter.shape, order="F")


def _pattern(tensor, shape, is_upper=False):
    """A CSC matrix with every entry that the map can fill, and the map to just those entries."""
    entries = np.unique(tensor.tocoo().row)
    columns, rows = np.divmod(entries, shape[0])
    kept = (columns < shape[1]) & ((rows <= columns) | (not is_upper))
    matrix = sp.csc_matrix((np.ones(kept.sum()), (rows[kept], columns[kept])), shape)
    return matrix, _rows(tensor, entries[kept])


def _rows(tensor, wanted):
    """The sorted rows ``wanted`` of a matrix that is too tall to convert to CSR."""
    tensor = tensor.tocoo()
    kept = np.isin(tensor.row, wanted)
    places = np.searchsorted(wanted, tensor.row[kept]), tensor.col[kept]
    return sp.csr_array((tensor.data[kept], places), (len(wanted), tensor.shape[1]))
