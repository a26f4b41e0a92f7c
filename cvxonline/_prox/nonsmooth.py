"""The nonsmooth part h of a problem, and the ways to take its prox."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, partial

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.formula import Data
from cvxonline._graph.graph import Form
from cvxonline._model.internals import Tree
from cvxonline._model.lowering import Lowering
from cvxonline._prox.blocks import Blame, Block, Prox, SolverBlock
from cvxonline._prox.recognition.partition import Partition
from cvxonline._prox.recognition.pieces import OBJECTIVE, Linear, Pieces, Units, recognise
from cvxonline._prox.recognition.polyhedron import Polyhedron
from cvxonline._prox.rules.closed_forms import CLOSED_FORMS
from cvxonline._prox.subproblem.assembly import subproblem

_POLYHEDRAL = ("abs", "pos", "max", "linf", "l1 ball")


class NonsmoothPart:
    """h. It starts as the constraints alone, since they help decide which terms join it.

    A subproblem is canonicalised when it is first needed. Only a tree that is not recognised can
    make that fail, and every such tree is in every subproblem. So if one builds, all do.
    """

    def __init__(
        self, lowering: Lowering, constraints: Sequence[Tree], variables: Array, blame: Blame
    ) -> None:
        """`variables` numbers the entries of x by their variable."""
        self._lowering, self.variables, self._blame = lowering, variables, blame
        self._pieces = recognise(lowering, [], constraints)
        self.polyhedron = Polyhedron(lowering.graph, self._pieces.linear)

    def extended(self, terms: Sequence[Tree], signs: Sequence[Form] = ()) -> "NonsmoothPart":
        """Return h with these terms, and with these affine forms kept nonnegative."""
        both, old, new = copy(self), self._pieces, recognise(self._lowering, terms, [])
        linear = old.linear + [Linear(-form, False, OBJECTIVE) for form in signs]
        both._pieces = Pieces(old.units + new.units, linear, old.others + new.others)
        if signs:
            both.polyhedron = Polyhedron(self._lowering.graph, linear)
        return both

    @property
    def is_polyhedral(self) -> bool:
        return not self._pieces.others and all(u.kind in _POLYHEDRAL for u in self._pieces.units)

    @property
    def penalties(self) -> list[Units] | None:
        """The terms of h, without its constraints. None unless all of them are recognised."""
        if any(other.origin == OBJECTIVE for other in self._pieces.others):
            return None
        return [units for units in self._pieces.units if (units.origins == OBJECTIVE).all()]

    @property
    def width(self) -> int:
        """About how many variables a solver would have, with the auxiliaries."""
        return self.polyhedron.size + sum(
            units.argument.matrix.height for units in self._pieces.units
        )

    def prox(self, closed_form: bool, solver: str | None) -> Prox:
        """Return the prox for diagonal metrics, with the best method for each block.

        With no `closed_form`, all blocks go to the solver.
        """
        h = self._partition()
        blocks: list[Block] = [b for rule in CLOSED_FORMS if closed_form for b in rule(h)]
        busy = (h.links[h.of_column] > 0) | ~h.entrywise.idle
        if len(columns := np.flatnonzero(busy & h.open[h.of_column])):
            build = cache(partial(subproblem, self._lowering, h, columns))
            blocks.append(SolverBlock(columns, build, solver, is_euclidean=True))
        return Prox(blocks, len(busy), self.polyhedron.conditions, self._blame)

    def coupled_prox(
        self, solver: str | None, constant: Callable[[Data], float] | None = None
    ) -> Prox:
        """Return the prox for any metric, with all of x in one block."""
        columns = np.arange(self.polyhedron.size)
        build = cache(lambda: subproblem(self._lowering, self._partition(), columns))
        block = SolverBlock(columns, build, solver, False, constant)
        return Prox([block], len(columns), self.polyhedron.conditions, self._blame)

    def _partition(self) -> Partition:
        return Partition(self._lowering.graph, self._pieces, self.polyhedron, self.variables)
