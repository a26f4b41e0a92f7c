"""The solver data of a CVXPY problem, and the way back from a solver's result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._errors import CompileError
from cvxonline._model.kinds import Tree
from cvxonline._model.versions import lacking, reading_private_names


@reading_private_names()
def block_sizes(data: Mapping[str, Any]) -> tuple[Sequence[int], Sequence[int]]:
    """Return the rows of each constraint and the columns of each variable in solver data."""
    if (program := data.get("param_prob")) is None:
        raise CompileError(lacking("param_prob"))
    starts = sorted(program.var_id_to_col.values())
    columns = np.diff([*starts, data["c"].size]).tolist()
    return [constraint.size for constraint in program.constraints], columns


def original_solution(chain: Any, inverse_data: Any, result: Any) -> tuple[float, dict[int, Any]]:
    """Return the objective and the values by variable id, without storing them anywhere."""
    solution = chain.invert(result, inverse_data)
    return float(np.real(solution.opt_val)), solution.primal_vars


def original_multipliers(
    chain: Any, inverse_data: Any, result: Any, constraints: Sequence[Tree]
) -> list[Any]:
    """Return each constraint's entry in `dual_vars`, or None, without storing it anywhere."""
    found = chain.invert(result, inverse_data).dual_vars
    return [found.get(constraint.id) for constraint in constraints]


class ParametricData:
    """The solver data of a DPP problem at new values, in a fraction of CVXPY's own time."""

    def __init__(self, problem: Tree, data: dict[str, Any], chain: Any) -> None:
        self._problem, self._data, self._reductions = problem, data, chain.reductions
        program, width, height = data["param_prob"], data["c"].size, data["b"].size
        self._starts = [(p, program.param_id_to_col[p.id]) for p in program.parameters]
        self._entries = program.total_param_size + 1
        self._c = _Tensor(program.q, 1, 0, width)
        self._A = _Tensor(-program.A, height, 0, width)
        self._b = _Tensor(program.A, height, width, width + 1)
        self._P = None if program.P is None else _Tensor(program.P, width, 0, width)

    def data(self) -> dict[str, Any]:
        for reduction in self._reductions:
            reduction.update_parameters(self._problem)
        theta = np.ones(self._entries)
        for parameter, start in self._starts:
            theta[start : start + parameter.size] = np.ravel(parameter.value, "F")
        data = {**self._data, "c": self._c.vector(theta), "b": self._b.vector(theta)}
        data["A"] = self._A.matrix(theta)
        if self._P is not None:
            data["P"] = self._P.matrix(theta)
        return data


class _Tensor:
    """Some columns of a matrix whose entries, in Fortran order, are linear in (parameters, 1)."""

    def __init__(self, tensor: Any, height: int, first: int, stop: int) -> None:
        coo, self._shape = sp.coo_array(tensor), (height, stop - first)
        cells = coo.row.astype(np.int64) - first * height
        kept = (cells >= 0) & (cells < height * (stop - first)) & (coo.data != 0)
        self._cells, places = np.unique(cells[kept], return_inverse=True)
        self._map = sp.csr_array(
            (coo.data[kept], (places, coo.col[kept])), (len(self._cells), coo.shape[1])
        )
        self._positions = np.divmod(self._cells, max(height, 1))[::-1]

    def vector(self, theta: Array) -> Array:
        values = np.zeros(self._shape[0] * self._shape[1])
        values[self._cells] = self._map @ theta
        return values

    def matrix(self, theta: Array) -> Any:
        return sp.coo_array((self._map @ theta, self._positions), self._shape)
