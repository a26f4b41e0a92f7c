"""Whatever a tick is given, the core does what Python does. CI runs these under the sanitizers."""

import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxonline as co
from tests.fixtures.runs import flat, path, start
from tests.native.marks import needs_c

pytestmark = needs_c

GOOD = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])


def read_only(array):
    array.setflags(write=False)
    return array


def unaligned(array):
    return np.frombuffer(b"." + array.tobytes(), offset=1).reshape(array.shape)


def with_entry(value):
    array = GOOD.copy()
    array[2, 1] = value
    return array


MATRICES = {
    "fortran": np.asfortranarray(GOOD + np.eye(3, k=1)),
    "strided": np.kron(GOOD, np.ones((2, 3)))[::2, ::3],
    "reversed": GOOD[::-1, ::-1],
    "broadcast": np.broadcast_to(2.0, (3, 3)),
    "read-only": read_only(GOOD.copy()),
    "unaligned": unaligned(GOOD),
    "big-endian": GOOD.astype(">f8"),
    "single": (GOOD / 3).astype(np.float32).T,
    "half": GOOD.astype(np.float16),
    "long": GOOD.astype(np.longdouble),
    "integer": GOOD.astype(int),
    "complex": GOOD + 1j,
    "objects": GOOD.astype(object),
    "dates": GOOD.astype(int).astype("datetime64[s]"),
    "records": np.zeros((3, 3), [("a", float)]),
    "masked": np.ma.masked_equal(GOOD, 3),
    "list": GOOD.tolist(),
    "flat": GOOD.ravel(),
    "row": GOOD.reshape(1, 9),
    "deep": GOOD.reshape(3, 3, 1),
    "short": GOOD[:2],
    "long side": np.ones((3, 4)),
    "empty": np.zeros((0, 3)),
    "nan": with_entry(np.nan),
    "all nan": np.full((3, 3), np.nan),
    "infinite": with_entry(np.inf),
    "huge": 1e300 * GOOD,
    "tiny": 1e-320 * GOOD,
    "zero": np.zeros((3, 3)),
    "singular": np.ones((3, 3)),
    "nearly symmetric": with_entry(1 + 1e-14),
    "not symmetric": with_entry(1.1),
    "indefinite": GOOD - 2 * np.eye(3),
    "negative": -GOOD,
    "bytes": GOOD.tobytes(),
    "memoryview": memoryview(GOOD),
    "number": 2.0,
    "none": None,
}
NUMBERS = [1, True, 0, -1, -1e-17, 2**70, 10**400, np.nan, np.inf, np.float32(0.1), np.int8(2), 0.5]
NUMBERS += [np.array(2.0), np.array([2.0]), np.ones(2), Fraction(1, 2), "1", None, 1j]
MODES = [{"steps": 1}, {"tol": "auto"}]


def outcomes(options, attributes, shape, value, is_held):
    """Return, for C and for Python, the error or the point, and then the next tick's point."""
    found = []
    for native in (True, False):
        x, p = cp.Variable(3), cp.Parameter(shape, name="p", **attributes)
        cost = cp.sum_squares((p @ x if shape else p * x) - 1) + cp.sum_squares(x) + cp.norm1(x)
        tracker = co.compile(cp.Problem(cp.Minimize(cost), [x <= 1]), native=native, **options)
        good = GOOD if shape else 1.0
        tracker.step({p: good}), tracker.step({p: good})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                if is_held:
                    p.save_value(value)
                first = flat(tracker.step(None if is_held else {p: value}))
            except co.Error as error:
                first = f"{type(error).__name__}: {error}"
        found.append((first, flat(tracker.step({p: good}))))
    return found


def assert_same(ours, theirs):
    for mine, expected in zip(ours, theirs):
        if isinstance(expected, str):
            assert mine == expected
        else:
            assert_allclose(mine, expected, atol=1e-9)


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("attributes", [{}, {"PSD": True}], ids=["plain", "PSD"])
@pytest.mark.parametrize("options", MODES, ids=["step", "tol"])
def test_any_matrix(options, attributes, name):
    is_held = bool(attributes) == ("tol" in options)
    assert_same(*outcomes(options, attributes, (3, 3), MATRICES[name], is_held))


@pytest.mark.parametrize("place", range(len(NUMBERS)))
@pytest.mark.parametrize("kind", ["nonneg", "integer", "boolean"])
def test_any_number(kind, place):
    assert_same(*outcomes(MODES[0], {kind: True}, (), NUMBERS[place], is_held=False))


@pytest.mark.parametrize("values", [[], 3, {0: 1.0}, {None: 1.0}, {b"b": 1.0}, {"": 1.0}])
def test_a_tick_that_is_no_mapping_of_parameters(values):
    _, tracker, tick = start("plain")
    path(tracker, tick, 0, 2)
    with pytest.raises(co.ParameterError):
        tracker.step(values)


def test_an_id_is_no_key():
    problem, tracker, tick = start("plain")
    path(tracker, tick, 0, 2)
    with pytest.raises(co.ParameterError):
        tracker.step({id(problem.param_dict["weight"]): 1.0})


@pytest.mark.parametrize("damage", [np.nan, np.inf, -1e308, 1e-310, -1.0, 0.0])
@pytest.mark.parametrize(
    "name", ["plain", "backtracking", "given step", "tol", "margin", "barrier"]
)
def test_no_number_in_the_state_can_crash_the_core_or_pass_as_an_answer(name, damage):
    """A checkpoint is checked when it is read. This is what would happen if it were not."""
    _, tracker, tick = start(name)
    expected, lowered = path(tracker, tick, 0, 3)[-1], tracker._native.lowered
    values = tuple(tracker._last.tick.data[slot.source] for slot in tracker._intake.slots)
    spans = [*lowered.outputs[:2], *(warm.state for warm in lowered.warms if warm)]
    for cell in (span.start + i for span in spans for i in range(span.size)):
        kept = lowered.arena.copy()
        lowered.arena[cell] = damage
        log = lowered.runner.advance(values, False, 0.0)
        if log is not None:
            x = np.frombuffer(log) if name == "tol" else lowered.x.of(lowered.arena)
            assert np.isfinite(x[:5]).all()
            assert name != "tol" or np.allclose(x[:5], expected, atol=1e-12)
        for span in spans:
            span.of(lowered.arena)[:] = span.of(kept)


@pytest.mark.parametrize("name", ["backtracking", "tol", "margin", "barrier"])
def test_a_checkpoint_with_damaged_numbers_is_refused_or_survived(name, tmp_path):
    (_, tracker, tick), rng = start(name), np.random.default_rng(0)
    path(tracker, tick, 0, 3), tracker.save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as file:
        members = dict(file)
    survived = 0
    for key in [key for key, array in members.items() if array.dtype == float] * 4:
        spoiled = members[key] * rng.choice([-1, 0, 1e100, np.nan, 1], members[key].shape)
        np.savez(tmp_path / "bad.npz", **{**members, key: spoiled})
        try:
            tracker.restore(tmp_path / "bad.npz")
            assert np.isfinite(flat(tracker.step(tick(3)))).all()
            survived += 1
        except co.Error:
            pass
    assert survived
