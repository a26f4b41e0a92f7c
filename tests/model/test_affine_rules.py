"""Every affine rule, against CVXPY's own values."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.binary_operators import MulExpression

from cvxonline._model.affine import AFFINE_RULES
from tests.rule_checks import Leaves, check_smooth, kinds_in

PATTERN = ([2, 0, 1, 0], [1, 3, 0, 0])
MASK = np.arange(12).reshape(3, 4) % 3 == 1

ROWS = {
    "add and negate": lambda s: s.x - s.y + s.p(4) - 1,
    "promote": lambda s: s.t + s.X,
    "broadcast": lambda s: s.T + s.x + s.X[:, :1] + s.p(2, 1, 1),
    "broadcast_to": lambda s: cp.broadcast_to(s.x, (2, 3, 4)),
    "slice": lambda s: s.X[::-1, 1::2],
    "slice to the start": lambda s: s.x[2::-1],
    "entry": lambda s: s.T[-1, 0, 2],
    "row": lambda s: s.X[-2],
    "new axis": lambda s: s.x[:, None] + s.y[None, :],
    "ellipsis": lambda s: s.T[..., 1],
    "fancy": lambda s: s.X[[0, 2, 2], [1, 3, 3]],
    "fancy apart": lambda s: s.T[[0, 1], :, [3, 0]],
    "mask": lambda s: s.X[MASK],
    "empty slice": lambda s: s.x + cp.sum(s.y[2:2]),
    "empty in a stack": lambda s: cp.hstack([s.x[:0], s.y]),
    "reshape C": lambda s: cp.reshape(s.T, (4, -1), order="C"),
    "reshape F": lambda s: cp.reshape(s.T, (4, 6), order="F"),
    "size one": lambda s: cp.reshape(s.t, (1, 1), order="C") @ s.c(1, 3) + s.v(1),
    "transpose": lambda s: s.X.T,
    "permute": lambda s: cp.transpose(s.T, axes=(2, 0, 1)),
    "hstack": lambda s: cp.hstack([s.t, s.x, s.p(2), 3.0]),
    "hstack matrices": lambda s: cp.hstack([s.X, s.S, s.c(3, 2)]),
    "vstack": lambda s: cp.vstack([s.X, s.x, s.p(4)]),
    "bmat": lambda s: cp.bmat([[s.S, s.X], [s.X.T, s.p(4, 4)]]),
    "concatenate": lambda s: cp.concatenate([s.T, s.T[:, :, :2]], axis=2),
    "concatenate flat": lambda s: cp.concatenate([s.X, s.S], axis=None),
    "stack": lambda s: cp.stack([s.x, s.y], axis=1),
    "diag of a vector": lambda s: cp.diag(s.x, k=-1),
    "diag of a matrix": lambda s: cp.diag(s.S, k=1),
    "upper_tri": lambda s: cp.vec(cp.upper_tri(s.S), order="C"),
    "vec_to_upper_tri": lambda s: cp.vec_to_upper_tri(s.v(6)),
    "trace": lambda s: cp.trace(s.S),
    "trace, batched": lambda s: cp.trace(s.v(2, 3, 3)),
    "trace of a product": lambda s: cp.trace(s.p(4, 3) @ s.X),
    "partial trace": lambda s: cp.partial_trace(s.v(6, 6), (2, 3), 1),
    "partial transpose": lambda s: cp.partial_transpose(s.v(6, 6), (2, 3), 0),
    "sum": lambda s: cp.sum(s.T),
    "sum, negative axis": lambda s: cp.sum(s.T, axis=-2),
    "sum, two axes": lambda s: cp.sum(s.T, axis=(2, 0), keepdims=True),
    "mean": lambda s: s.X - cp.mean(s.X, axis=1, keepdims=True),
    "diff": lambda s: cp.diff(s.X, k=2, axis=1),
    "cumsum": lambda s: cp.cumsum(s.T, axis=-2),
    "cumsum, flat": lambda s: cp.cumsum(s.X, axis=None),
    "multiply": lambda s: cp.multiply(s.c(3, 1), s.X),
    "multiply by sparse": lambda s: cp.multiply(s.X, s.sparse(3, 4)),
    "multiply by parameters": lambda s: s.p() * cp.multiply(s.x - s.p(4), s.p(3, 1)),
    "divide": lambda s: s.X / s.positive(4) / 3,
    "divide by parameters": lambda s: s.x / s.p(4, pos=True) / s.p(pos=True),
    "matrix, vector": lambda s: s.c(5, 4) @ s.x,
    "vector, matrix": lambda s: s.x @ s.c(4, 5),
    "inner product": lambda s: s.x @ s.c(4) + s.p(4) @ s.y,
    "outer product": lambda s: cp.outer(s.p(3), s.x),
    "two sides": lambda s: s.c(2, 3) @ s.X @ s.c(4, 5),
    "sparse sides": lambda s: s.sparse(5, 3) @ s.X @ s.sparse(4, 4),
    "scaled sparse": lambda s: (s.p() * cp.Constant(s.sparse(5, 4)) + s.sparse(5, 4)) @ s.x,
    "old sparse matrix": lambda s: cp.Constant(sp.csc_matrix(s.sparse(4, 5))).T @ s.x,
    "scalar matmul": lambda s: MulExpression(s.p(1, 1), s.v(1, 3)),
    "parameter sides": lambda s: s.p(2, 3) @ (s.X - s.p(3, 4)) @ s.p(4, 5),
    "parameter vectors": lambda s: s.p(3) @ s.X + s.X.T @ s.p(3) + s.x @ s.p(4, 4),
    "transposed parameter": lambda s: s.p(4, 6).T @ s.x,
    "product of parameters": lambda s: s.p(2, 3) @ s.p(3, 4) @ s.x + s.p(2, 3) @ s.p(3),
    "functions of parameters": lambda s: cp.exp(s.p(2, 4)) @ s.x - cp.norm(s.p(3)) / s.p(pos=True),
    "power of parameters": lambda s: s.x * cp.power(s.p(pos=True), s.p()) + cp.huber(s.p(4), 0.5),
    "sum of parameters": lambda s: s.x - cp.sum(s.p(4, 3), axis=1) + cp.cumsum(s.p(4)),
    "sparse parameter": lambda s: s.p(3, 4, sparsity=PATTERN) @ s.x,
    "sparse parameter, turned": lambda s: s.p(3, 4, sparsity=PATTERN).T @ s.X,
    "sparse parameter, entrywise": lambda s: cp.multiply(s.p(3, 4, sparsity=PATTERN), s.X),
    "sparse parameter, indexed": lambda s: s.p(3, 4, sparsity=PATTERN)[0] @ s.x,
    "sparse parameter, constant": lambda s: s.x[:3] - s.p(3, 4, sparsity=PATTERN) @ s.c(4),
    "sparse parameter, summed": lambda s: s.x - cp.sum(s.p(3, 4, sparsity=PATTERN), axis=0),
    "diagonal parameter": lambda s: s.X @ s.p(4, 4, diag=True) + s.p(3, 3, diag=True) @ s.X,
    "diag of a parameter": lambda s: cp.diag(s.p(4)) @ s.x,
    "symmetric parameter": lambda s: s.p(3, 3, symmetric=True) @ s.S,
    "rows in a loop": lambda s: cp.hstack([A[i] @ s.x for A in [s.p(9, 4)] for i in range(9)]),
    "many products": lambda s: sum(s.p(2, 3) @ s.X for _ in range(12)),
    "many parameters": lambda s: cp.hstack([s.v() - s.p() for _ in range(12)]),
    "batched": lambda s: s.c(2, 5, 3) @ s.T,
    "batched, broadcast": lambda s: s.p(5, 3) @ s.T @ s.c(3, 1, 4, 2),
    "batched, vector": lambda s: s.T @ s.p(4),
    "einsum": lambda s: cp.einsum("ijk,kl->lji", s.T, s.c(4, 2)),
    "einsum, diagonal": lambda s: cp.einsum("ii,i->i", s.S, s.p(3)),
    "kron, left": lambda s: cp.kron(s.p(2, 3), s.X),
    "kron, right": lambda s: cp.kron(s.X, s.sparse(2, 3)),
    "convolve": lambda s: cp.convolve(s.p(3), s.x),
    "conv": lambda s: cp.conv(s.c(6), s.x),
    "shared": lambda s: cp.hstack([r := s.p(4, 4) @ s.x, s.p() * r, r[::-1]]),
    "wraps": lambda s: sum(
        getattr(wraps, f"{name}_wrap")(s.c() * s.S)
        for name in ("nonneg", "nonpos", "psd", "nsd", "symmetric", "skew_symmetric", "hermitian")
    ),
    "bare wrap": lambda s: wraps.Wrap(s.x),
    "parts of a real": lambda s: cp.real(s.x) + cp.imag(s.y) + cp.conj(s.y),
    "complex": lambda s: s.complex(3, 4) @ cp.conj(s.v(4, complex=True)) - s.complex(3),
    "complex parameters": lambda s: s.p(3, 4, complex=True) @ s.x / s.p(complex=True),
    "imaginary": lambda s: s.p(imag=True) * s.v(4, imag=True) + 1j * s.x + cp.imag(s.p(imag=True)),
    "hermitian": lambda s: s.p(3, 3, hermitian=True) @ s.v(3, 3, hermitian=True).H,
    "complex wrap": lambda s: cp.psd_wrap(s.v(3, 3, hermitian=True)),
    "complex sparse": lambda s: (s.sparse(3, 4) + 1j * s.sparse(3, 4)) @ s.v(4, complex=True),
    "tiny real part": lambda s: 1e6 * cp.real((1e-6 + 1j) * s.x),
    "structured": lambda s: (
        s.v(3, 3, symmetric=True) + s.v(3, 3, diag=True) + s.v(3, 4, sparsity=PATTERN)[:, :3]
    ),
    "large product": lambda s: s.c(60, 40) @ (s.v(40) - s.p(40)),
    "large product, right": lambda s: s.v(40) @ s.c(40, 60),
    "large matrices": lambda s: s.c(30, 9) @ s.v(9, 9) @ s.c(9, 30),
    "larger product": lambda s: s.c(300, 80) @ s.v(80) + s.v(70) @ s.c(70, 300),
    "larger parameter": lambda s: s.p(300, 80) @ cp.multiply(s.p(80), s.v(80)),
    "larger, right": lambda s: (s.c(80, 4) @ s.x) @ s.p(80, 300),
    "large and sparse": lambda s: s.sparse(900, 150, 0.02) @ s.v(150),
    "large, mostly zero": lambda s: s.sparse(90, 150, 0.02).toarray() @ s.v(150),
    "long cumsum": lambda s: cp.cumsum(s.v(310) + s.p(310)),
}

LIMITS = [
    "_model.affine._MOST_FOLDED",
    "_model.affine._LONGEST_FOLDED",
    "_model.lowering._MOST_SEPARATE",
    "_model.constants._MOST_DENSIFIED",
    "_graph.entries._MOST_PRODUCTS",
    "_graph.codegen._SMALL_MATRIX",
    "_graph.codegen._FEW_ENTRIES",
    "_graph.codegen._FEW_VECTORS",
    "_smooth.jacobian.SMALL",
    "_smooth.function._FREE_ENTRIES",
]


def build(name):
    leaves = Leaves()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return leaves, ROWS[name](leaves)


def check_row(name):
    s, e = build(name)
    # Unequal weights and targets tell the entries apart.
    residual = cp.multiply(s.positive(*e.shape), e) - s.c(*e.shape)
    check_smooth(
        cp.sum_squares(residual) + cp.sum(cp.multiply(s.c(*e.shape), cp.real(e))), tight=True
    )


@pytest.mark.parametrize("name", ROWS)
def test_rule(name):
    check_row(name)


@pytest.mark.parametrize("name", [name for name in ROWS if not name.startswith(("large", "long"))])
def test_rule_as_if_large(name, monkeypatch):
    for limit in LIMITS:
        monkeypatch.setattr(f"cvxonline.{limit}", 0)
    check_row(name)


def test_every_rule_has_a_row():
    assert set(AFFINE_RULES) <= kinds_in(*(build(name)[1] for name in ROWS))


def test_a_slightly_wrong_rule_is_caught(monkeypatch):
    right = AFFINE_RULES["cumsum"]
    monkeypatch.setitem(AFFINE_RULES, "cumsum", lambda *args: right(*args).times(1.0001))
    with pytest.raises(AssertionError):
        check_row("cumsum")


def test_a_repeated_sum_is_computed_once():
    s = Leaves()
    x = s.v(3000)
    tracker = check_smooth(cp.sum_squares(x - cp.mean(x) - s.p(3000)))
    graph = tracker._plan.model.graph
    nodes = graph.nodes(tracker._plan.g_terms[0].form)
    assert sum(len(node.args[0].rows) for node in nodes) < 5 * x.size
