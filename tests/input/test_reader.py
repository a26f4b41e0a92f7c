import datetime
import json
import re
import tracemalloc
from decimal import Decimal
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from cvxonline._errors import ParameterError
from cvxonline._input.reader import Reader
from tests.problems.user_cases import CASES, as_intended

VECTOR = np.array([1.0, 0.0, 3.0])
MATRIX = np.array([[1.0, 2.0, 0.0], [4.0, 0.0, 6.0]])
FORMATS = ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]
SCALES = [1e-6, 1.0, 1e6]


def reader(shape, infinite=False, **attributes):
    return Reader(cp.Parameter(shape, name="b", **attributes), infinite=infinite)


def read(value, shape, **attributes):
    return reader(shape, **attributes).read(value, {})


def refused(words):
    return pytest.raises(ParameterError, match="^parameter 'b' must .*" + re.escape(words))


def assert_clean(array, expected):
    assert type(array) is np.ndarray
    assert array.flags.c_contiguous and not array.flags.writeable
    np.testing.assert_array_equal(array, expected, strict=True)


class Wrapper:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


SCALARS = [1, 1.0, True, 1 + 0j, np.float32(1), np.float64(1), np.int8(1), np.True_, Decimal(1)]
SCALARS += [Fraction(1), [1], np.array(1.0), np.ones((1, 1)), pd.Series([1]), pd.DataFrame([[1]])]
VECTORS = [VECTOR.astype(dtype) for dtype in ("f8", "f4", "f2", "g", ">f8", "u1", "O", "c8")]
VECTORS += [
    [1, 0, 3],
    (1.0, False, np.int64(3)),
    [Decimal(1), np.array(0), Fraction(3)],
    [[1], [0], [3]],
    VECTOR[None],
    np.repeat(VECTOR, 2)[::2],
    np.broadcast_to(VECTOR, (3,)),
    np.ma.array(VECTOR, mask=False),
    sp.coo_array(VECTOR),
    sp.csc_matrix(VECTOR).T,
    Wrapper(VECTOR),
    pd.Index([1, 0, 3]),
    pd.array([1, 0, 3], dtype="Int64"),
    pd.Series([1, 0, 3], dtype="Float32"),
    pd.Series([1, 0, 3], dtype="category"),
    pd.DataFrame(VECTOR),
]
MATRICES = [MATRIX, MATRIX.tolist(), list(MATRIX), np.asfortranarray(MATRIX)]
MATRICES += [MATRIX.view(np.matrix), pd.DataFrame(MATRIX).astype({0: "Int8", 1: "f4"})]
MATRICES += [kind(MATRIX).asformat(f) for kind in (sp.coo_array, sp.coo_matrix) for f in FORMATS]


@pytest.mark.parametrize(
    ("expected", "values"),
    [
        (np.array(1.0), SCALARS),
        (np.ones(1), SCALARS),
        (VECTOR, VECTORS),
        (VECTOR[:, None], VECTORS),
        (VECTOR[None], VECTORS),
        (MATRIX, MATRICES),
        (np.ones((2, 1, 2)), [np.ones((2, 1, 2)), [[[1, 1]], [[1, 1]]]]),
        (np.zeros(0), [[], np.zeros(0)]),
    ],
)
def test_ordinary_values_equal_clean_arrays(expected, values):
    for value in values:
        assert_clean(read(value, expected.shape), expected)
        assert_clean(read(value, expected.shape, nonneg=True), expected)
        assert_clean(read(value, expected.shape, complex=True), expected.astype(complex))


@pytest.mark.parametrize("case", CASES)
def test_user_cases(case):
    problem, ticks = CASES[case]()
    readers = {p.name(): Reader(p, infinite=True) for p in problem.parameters()}
    labels = {}
    for tick in ticks:
        for name, value in tick.items():
            expected = as_intended(problem.param_dict[name], value)
            np.testing.assert_allclose(readers[name].read(value, labels), expected, rtol=1e-14)


@pytest.mark.parametrize("wrap", [np.asarray, np.ma.array, pd.Series, Wrapper, memoryview])
def test_values_are_neither_aliased_nor_edited(wrap):
    buffer = np.array([1.0, -1e-14, 3.0])
    result = read(wrap(buffer), 3, nonneg=True)
    assert buffer[1] == -1e-14 and buffer.flags.writeable
    buffer[:] = 7
    assert_clean(result, VECTOR)


def test_sparse_duplicates_are_cast_before_they_are_summed():
    matrix = sp.coo_array((np.int8([100, 5, 100]), ([1, 0, 1], [1, 0, 1])), shape=(2, 2))
    assert_clean(read(matrix, (2, 2)), np.diag([5.0, 200.0]))
    assert read(matrix, (2, 2), diag=True).data.tolist() == [5, 200]
    assert matrix.nnz == 3


@pytest.mark.parametrize(
    ("value", "shape", "words"),
    [
        (1.0, 3, "shape (3,), but got a scalar"),
        ([1.0], 3, "got an array of shape (1,)"),
        (VECTOR, (), "be a scalar"),
        (MATRIX.T, (2, 3), "shape (2, 3), but got an array of shape (3, 2). Is it transposed?"),
        (MATRIX, 6, "shape (2, 3)"),
        (MATRIX.ravel(), (2, 3), "shape (6,)"),
        (sp.csr_array((10**6, 10**6)), (2, 3), "shape (1000000, 1000000)"),
        (np.array([1, np.nan, np.nan]), 3, "entry [1] is NaN"),
        (np.where(MATRIX == 6, -np.inf, 1), (2, 3), "finite, but entry [1, 2] is -inf"),
        (np.nan, (), "it is NaN"),
        (np.inf, (), "it is inf"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), 3, "entry [2] is NaN (or masked"),
        ([np.ma.array([1, 2]), np.ma.array([1, 2], mask=[1, 0])], (2, 2), "entry [1, 0] is NaN"),
        ([1, np.ma.masked], 2, "entry [1] is NaN"),
        (np.ma.masked, (), "masked"),
        (pd.Series([1, None], dtype="Int64"), 2, "entry [1] is NaN"),
        (pd.Series([True, None], dtype="boolean"), 2, "entry [1] is NaN"),
        (pd.NA, (), "NA"),
        (np.array([1, 2 + 1e-30j]), 2, "real, but entry [1] is complex"),
        ([Fraction(1), 1j], 2, "entry [1] is complex"),
        (sp.csr_array([[0, 1j], [0, 0]]), (2, 2), "entry [0, 1] is complex"),
        ("1.5", (), "it is text: '1.5'"),
        (bytearray(b"12"), 2, "text"),
        ([1, "2"], 2, "entry [1] is text: '2'"),
        (pd.Series(["1", "2"]), 2, "entry [0] is text"),
        (None, 3, "it is None"),
        ([1, None], 2, "entry [1] is None"),
        ({"a": 1}, (), "a dict"),
        (cp.Constant(1.0), (), "Constant"),
        (datetime.date(2020, 1, 1), (), "a date"),
        (np.timedelta64(1, "ns"), (), "dates or times"),
        (pd.Series(pd.date_range("2020", periods=2)), 2, "dates"),
        (pd.Series(pd.date_range("2020", periods=2, tz="UTC")), 2, "Timestamp"),
        ([[1, 2], [3]], (2, 2), "ragged"),
        ([1, 10**400], 2, "double precision, but entry [1]"),
    ],
)
def test_bad_values_say_what_came(value, shape, words):
    with refused(words):
        read(value, shape)


@pytest.mark.parametrize("size", [2, 20_000])
def test_infinities_and_huge_numbers(size):
    huge = np.full(size, 1e300)
    assert_clean(read(huge, size), huge)
    huge[:2] = np.inf, -np.inf
    assert_clean(read(huge, size, infinite=True), huge)
    with refused("entry [1] is -inf"):
        read(huge, size, infinite=True, nonneg=True)
    huge[-1] = np.nan
    with refused(f"entry [{size - 1}] is NaN"):
        read(huge, size, infinite=True)
    assert read(np.inf, (), infinite=True, nonneg=True) == np.inf


@pytest.mark.parametrize(
    ("attributes", "good", "bad", "words"),
    [
        ({"nonneg": True}, [0, 1], [1, -1e-6], "nonnegative, but entry [1] is -1e-06"),
        ({"nonneg": True}, [0, 1e20], [1e20, -1], "entry [1] is -1"),
        ({"nonneg": True}, 0, -1e-9, "nonnegative, but it is -1e-09"),
        ({"nonpos": True}, [0, -1], [1, 2], "nonpositive, but entry [0] is 1"),
        ({"pos": True}, 0, -1e-6, "nonnegative"),
        ({"neg": True}, [-1, 0], [-1, 2], "nonpositive"),
        ({"bounds": [-1, 2]}, 2, 2.1, "at most its upper bound 2.0, but it is 2.1"),
        ({"bounds": [np.array([-np.inf, 3]), None]}, [-9, 3], [9, 2], "lower bound 3.0, but"),
        ({"nonneg": True, "bounds": [-1, 1]}, [0, 1], [0, -0.5], "nonnegative"),
        ({"nonneg": True, "integer": True}, [0, 7], [0, 1.5], "integer, but entry [1]"),
        ({"integer": True}, 3, 1e12 + 0.5, "integer"),
        ({"integer": [(1,)]}, [0.5, 2], [0.5, 2.5], "entry [1]"),
        ({"boolean": True}, [0, 1], [0, 2], "boolean"),
        ({"imag": True}, [1j, 0], [1j, 1], "imaginary, but entry [1]"),
        ({"symmetric": True}, [[0, 2], [2, 0]], [[0, 2], [3, 0]], "2.0 and entry [1, 0] is 3.0"),
        ({"symmetric": True, "complex": True}, [[1j, 1j], [1j, 0]], [[0, 1j], [-1j, 0]], "symm"),
        ({"hermitian": True}, [[1, 1j], [-1j, 0]], [[1j, 0], [0, 0]], "Hermitian"),
        ({"PSD": True}, [[1, 1], [1, 1]], [[1, 2], [2, 1]], "smallest eigenvalue is -1"),
        ({"PSD": True}, [[0, 0], [0, 0]], [[1e6, 0], [0, -1e-3]], "PSD"),
        ({"PSD": True}, [[1, 0], [0, 0]], [[2, 1], [0, 2]], "symmetric"),
        ({"PSD": True}, [np.eye(2), np.ones((2, 2))], [np.eye(2), -np.eye(2)], "matrix [1]"),
        ({"NSD": True}, [[-1, 1], [1, -1]], [[-1, 0], [0, 2]], "largest eigenvalue is 2"),
        ({"PSD": True, "nonneg": True}, [[2, 1], [1, 2]], [[2, -1], [-1, 2]], "nonnegative"),
        ({"PSD": True, "complex": True}, [[1, 1j], [-1j, 1]], [[1, 2j], [-2j, 1]], "PSD"),
        ({"sparsity": [(0, 2)]}, [1, 0, 3], [1, 2, 3], "pattern, but entry [1] is 2"),
    ],
)
def test_attributes(attributes, good, bad, words):
    one = reader(np.shape(good), **attributes)
    good, bad = np.array(good) * 1.0, np.array(bad) * 1.0
    for form in (np.array, lambda value: value.tolist()):
        np.testing.assert_array_equal(one.read(form(good), {}), good)
        with refused(words):
            one.read(form(bad), {})


@pytest.mark.parametrize("scale", SCALES)
def test_rounding_is_mended_at_any_scale(scale):
    assert_clean(read(scale * np.array([1, -1e-12]), 2, nonneg=True), np.array([scale, 0]))
    assert read(scale * (1 + 1e-12), (), bounds=[0, scale]) == scale
    assert read(scale * (1e-13 + 1j), (), imag=True) == scale * 1j
    with refused("nonnegative"):
        read(scale * np.array([1, -1e-7]), 2, nonneg=True)
    assert read(0.3 - 0.1 - 0.2, (), nonneg=True) == 0
    assert read(0.1 * 3 * 10, (), integer=True) == 3


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("samples", "n"), [(2, 3), (2, 200), (20, 50), (200, 50)])
def test_covariances_pass_and_indefinite_matrices_do_not(scale, dtype, samples, n):
    rng = np.random.default_rng(0)
    data = (rng.standard_normal((samples, n)) * rng.lognormal(size=n)).astype(dtype)
    data[:, 0] = 0
    covariance = scale * (data.T * rng.random(samples).astype(dtype)) @ data
    result = read(covariance, (n, n), PSD=True)
    assert np.array_equal(result, result.T)
    np.testing.assert_allclose(result, covariance, atol=1e-6 * covariance.max())
    margin = 1e-6 if dtype is np.float64 else 1e-4
    with refused("PSD"):
        read(covariance - margin * covariance.max() * np.eye(n, dtype=dtype), (n, n), PSD=True)


def test_a_sparse_parameter_stores_exactly_its_pattern():
    one = reader((2, 3), sparsity=([1, 0, 1, 0, 1], [2, 1, 0, 0, 1]), nonneg=True)
    for value in MATRICES:
        result = one.read(value, {})
        assert type(result) is sp.csr_array and not result.data.flags.writeable
        assert result.data.tolist() == [1, 2, 4, 0, 6]
        np.testing.assert_array_equal(result @ np.eye(3), MATRIX)
        assert not np.shares_memory(one.read(result, {}).data, result.data)
    for form in (np.array, sp.csc_array):
        with refused("pattern, but entry [0, 2] is 1"):
            one.read(form(np.ones((2, 3))), {})
        with refused("nonnegative, but entry [1, 2] is -6"):
            one.read(form(np.where(MATRIX == 6, -6, MATRIX)), {})


def test_a_large_diagonal_is_never_dense():
    n = 100_000
    tracemalloc.start()
    one = reader((n, n), diag=True, bounds=[-1, 2])
    result = one.read(sp.eye_array(n), {})
    with refused("diagonal, but entry [0, 1]"):
        one.read(sp.eye_array(n, k=1), {})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.nnz == n and peak < 50e6


def test_other_targets():
    x = cp.Variable((2, 2), diag=True, nonneg=True, name="x")
    assert_clean(Reader(x).read(-np.ones((2, 2)), {}), -np.ones((2, 2)))
    assert_clean(Reader(x).read(sp.eye_array(2), {}), np.eye(2))
    with pytest.raises(ParameterError, match=r"^variable 'x' must be finite"):
        Reader(x).read(np.full((2, 2), np.nan), {})
    with pytest.raises(ParameterError, match=r"^the reading must have shape \(2,\)"):
        Reader(cp.abs(x[0]), name="the reading").read(VECTOR, {})
    bounded = cp.Variable(3, bounds=[cp.Parameter(), 5])
    assert_clean(Reader(bounded).read(VECTOR, {}), VECTOR)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["a", "b", "c"]),
        pd.Index([1, "1", 1.5]),
        pd.RangeIndex(3),
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.period_range("2020", periods=3, freq="M"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    ],
)
def test_labels_align_and_survive_json(index):
    one, labels = reader(3), {}
    series = pd.Series(VECTOR, index=index)
    one.read(series, labels)
    stored = labels[one] = json.loads(json.dumps(labels[one]))
    shuffled = series.iloc[[2, 0, 1]]
    for value in (series, shuffled, shuffled.to_frame("t"), shuffled.to_frame().T, VECTOR):
        assert_clean(one.read(value, labels), VECTOR)
    assert labels == {one: stored}


def test_equal_labels_of_another_type_match():
    for first, second in [
        (pd.Index([1, 2, 3]), pd.Index([np.int8(1), 2.0, 3], dtype=object)),
        (pd.Index(list("abc")), pd.CategoricalIndex(list("abc"))),
        (days := pd.date_range("2020", periods=3, tz="UTC"), days.tz_convert("Asia/Tokyo")),
    ]:
        one, labels = reader(3), {}
        one.read(pd.Series(VECTOR, first), labels)
        assert_clean(one.read(pd.Series(VECTOR, second).iloc[::-1], labels), VECTOR)


def test_different_labels_are_refused():
    one, labels = reader(3), {}
    buffer = np.array([1, 1, 2])
    series = pd.Series(VECTOR, pd.Index(buffer, copy=False))
    one.read(series, labels)
    assert_clean(one.read(series.copy(), labels), VECTOR)
    with refused("new: '2'; missing: 2"):
        one.read(pd.Series(VECTOR, [1, 1, "2"]), labels)
    buffer[:] = 1, 2, 1
    with refused("duplicates"):
        one.read(series, labels)


def test_labels_are_stored_only_for_a_good_value_and_only_in_the_given_dict():
    one, labels = reader(3, nonneg=True), {}
    with refused("nonnegative"):
        one.read(pd.Series(-VECTOR, list("abc")), labels)
    assert labels == {}
    one.read(pd.Series(VECTOR, list("abc")), labels)
    assert_clean(one.read(pd.Series(VECTOR, list("cba")), {}), VECTOR)


def test_frames_align_on_both_axes():
    one, labels = reader((2, 3)), {}
    frame = pd.DataFrame(MATRIX, ["p", "q"], list("abc"))
    one.read(frame, labels)
    assert_clean(one.read(frame.iloc[::-1, [1, 2, 0]], labels), MATRIX)
    with refused("column labels"):
        one.read(frame.rename(columns={"a": "z"}), labels)


@pytest.mark.parametrize("attributes", [{}, {"PSD": True}])
def test_a_symmetric_frame_is_aligned_to_its_own_index(attributes):
    gram = MATRIX.T @ MATRIX
    frame = pd.DataFrame(gram, list("abc"), list("abc"))
    one, labels = reader((3, 3), **attributes), {}
    for value in (frame[list("cab")], frame, frame.iloc[::-1]):
        assert_clean(one.read(value, labels), gram)
