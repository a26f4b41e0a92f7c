"""A digest of a model that is the same in every process. Names and ids play no part in it."""

import hashlib
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._model.internals import Tree, bottom_up, is_leaf, kind


def fingerprint(problem: Tree) -> str:
    """Digest the trees, their constants, and the order, shapes and attributes of their leaves."""
    order = {id(leaf): n for n, leaf in enumerate(problem.variables() + problem.parameters())}
    known: dict[int, bytes] = {}

    def digest(item: Any) -> bytes:
        if isinstance(item, cp.Expression | cp.Constraint | cp.Minimize | cp.Maximize | cp.Problem):
            for tree in bottom_up(item, lambda t: id(t) not in known and kind(t) != "Problem"):
                if id(tree) not in known:
                    known[id(tree)] = digest([kind(tree), *_contents(tree, order)])
            return known[id(item)]
        if sp.issparse(item):
            matrix = sp.coo_array(item).tocsr()
            item = [matrix.indptr, matrix.indices, matrix.data]
        if isinstance(item, list | tuple):
            text = b"".join(map(digest, item))
        elif isinstance(item, slice):
            text = digest([item.start, item.stop, item.step])
        elif isinstance(item, str) or item is None or item is Ellipsis:
            text = str(item).encode()
        else:
            text = (np.asarray(item).astype("<c16") + 0).tobytes()
        return hashlib.sha256(text).digest()

    return digest(problem).hex()


def _contents(tree: Tree, order: dict[int, int]) -> list[Any]:
    if isinstance(tree, cp.Problem):
        return [tree.objective, *tree.constraints]
    if isinstance(tree, cp.Constant):
        return [tree.shape, tree.value]
    if is_leaf(tree):
        declared = sorted(
            (k, v) for k, v in tree.attributes.items() if v is not False and v is not None
        )
        return [tree.shape, order.get(id(tree)), declared]
    settings = [] if kind(tree) == "PartialProblem" else tree.get_data() or []
    return [settings[:-1] if isinstance(tree, cp.Constraint) else settings, *tree.args]
