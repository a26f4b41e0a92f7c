"""Whatever a file holds, `restore` refuses it, or the run goes on. No later tick pays for it."""

import json
import tracemalloc
import zipfile
from contextlib import suppress
from functools import partial
from math import inf, nan
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cvxonline as co
from cvxonline._arrays import Array
from cvxonline._declarations import Iterate, Positive
from cvxonline._storage import checkpoint
from cvxonline._storage.members import Packed, Unpacker
from cvxonline._storage.plain import from_plain
from tests.fixtures.checkpoint_files import members_of, replace_members, rewrite
from tests.fixtures.runs import flat, path, polytope, start
from tests.problems.rounded_problems import braking


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.npz"


def linear():
    """A run on HiGHS, whose warm start has a basis."""
    problem, tick = polytope()
    x, b = problem.var_dict["x"], problem.param_dict["b"]
    problem = cp.Problem(cp.Minimize(b[:5] @ x), problem.constraints)
    return problem, co.compile(problem, prox_solver="HIGHS"), tick


def conflicting():
    """A run whose constraints conflict by rounding, which its warm start remembers."""
    problem, p, value = braking(1.0)
    return problem, co.compile(problem, tol=1e-6), lambda k: {p: value * (1 + 5e-8)}


def running(name):
    _, tracker, tick = {"HIGHS": linear, "conflict": conflicting}.get(name, partial(start, name))()
    path(tracker, tick, 0, 3)
    return tracker, tick


def junk_for(value):
    is_label = isinstance(value, str) and not value.isupper()  # for which any text will do
    yield from (None, [], 1 if is_label else "junk")
    if isinstance(value, np.ndarray):
        yield from (value.ravel()[1:], value[None], np.append(value, value), value + 1j)
        yield from (np.full(value.shape, entry) for entry in (nan, inf, 0.0, -1.0, -1, 10**6, True))
    elif isinstance(value, int | float):
        yield from (nan, inf, -1, -3, 0, 0.5, 10**400, np.ones(2))
    elif isinstance(value, list | tuple):
        yield from (value[1:], value + value, 1)


def spoiled(value):
    """Yield copies of plain values in which one entry is junk, with the keys that lead to it."""
    yield from (((junk,), junk) for junk in junk_for(value))
    if isinstance(value, dict | list | tuple):
        for key in value if isinstance(value, dict) else range(len(value)):
            for keys, item in spoiled(value[key]):
                copy = dict(value) if isinstance(value, dict) else list(value)
                copy[key] = item
                yield (key, *keys), type(value)(copy)


# Each run, with the entries of the state that it makes use of.
USED = {
    "labelled": ("k", "x", "parameters", "labels", "warm starts"),
    "momentum": ("memory",),
    "backtracking": ("memory",),
    "predict": ("memory",),
    "noisy": ("memory",),
    "tol": ("memory",),
    "barrier": ("memory",),
    "overlap": ("warm starts",),
    "capped OSQP": ("warm starts",),
    "HIGHS": ("warm starts",),
    "conflict": ("warm starts",),
}


@pytest.mark.parametrize("name", USED)
@pytest.mark.filterwarnings("ignore::cvxonline.TrackingWarning")
def test_junk_in_any_field_is_refused_or_harmless(name):
    tracker, tick = running(name)
    parts = tracker._plan, tracker._engine, tracker._intake
    saved, refused, faults = checkpoint.dump(tracker._last, *parts), 0, []
    for entry in USED[name]:
        for keys, value in spoiled(saved[entry]):
            try:
                tracker._last = checkpoint.load({**saved, entry: value}, *parts)
            except Exception:  # from a file, each of these is a CheckpointError
                refused += 1
                continue
            try:
                assert np.isfinite(path(tracker, tick, 3, 5)).all()
            except Exception as error:
                faults.append((entry, keys, repr(error)))
    assert faults == [] and refused


class Part(NamedTuple):
    count: int = 7
    size: Positive = 1.0
    point: Iterate | None = None
    pair: tuple[float, bool] = (0.0, False)
    vectors: tuple[Array, ...] = ()


def test_a_new_field_is_checked_by_its_declaration():
    def read(**fields):
        return from_plain(Part, fields, 2, Unpacker(10))

    never_read = Packed(lambda _: pytest.fail("an unknown field was unpacked"))
    assert read(size=2, pair=[-1, True], unknown=never_read) == Part(7, 2.0, None, (-1.0, True))
    assert read(point=np.ones(2, ">f4")).point.dtype == float
    for fields in (
        {"count": -1},
        {"size": 0.0},
        {"point": np.ones(3)},
        {"pair": (nan, True)},
        {"pair": (1.0,)},
        {"vectors": (np.array([nan]),)},
    ):
        with pytest.raises((TypeError, ValueError)):
            read(**fields)


@pytest.mark.parametrize("name", ["momentum", "noisy", "tol"])
def test_a_missing_field_takes_its_default(name, file):
    tracker, tick = running(name)
    tracker.save(file)
    rewrite(file, tracker, lambda state: state.update(memory={"growth": {"rises": 2}}))
    tracker.restore(file)
    assert tracker._last.state.growth == (inf, inf, 2) and tracker.step(tick(3)).k == 4


def peak_of_restore(tracker, file):
    tracemalloc.start()
    try:
        with suppress(co.CheckpointError):
            tracker.restore(file)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


LARGE = 4_000_000


@pytest.mark.parametrize("name", ["momentum", "predict", "structured", "capped SCS", "overlap"])
def test_no_member_is_unpacked_beyond_the_size_of_the_model(name, file):
    tracker, tick = running(name)
    tracker.save(file)
    tracker.restore(file)
    members = members_of(file)
    for member in [*members, "unnamed"]:
        dtype = np.uint8 if member == "header" else float
        huge = np.zeros(LARGE // np.dtype(dtype).itemsize, dtype)
        np.savez_compressed(file, **{**members, member: huge})
        assert peak_of_restore(tracker, file) < LARGE / 4, member
        assert np.isfinite(flat(tracker.step(tick(3)))).all()


def test_one_wide_entry_or_many_references_count_as_large(file):
    tracker, _ = running("overlap")
    tracker.save(file)
    members = members_of(file)
    header = json.loads(members["header"].tobytes())
    state = header["state"]["dict"]
    replace_members(file, np.savez_compressed, **{state["x"]["array"]: np.zeros(5, f"S{LARGE}")})
    assert peak_of_restore(tracker, file) < LARGE / 4
    state["warm starts"]["dict"]["prox"]["dict"]["start"] = {"list": [{"array": "more"}] * 1000}
    members["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(file, **members, more=np.zeros(400))
    assert peak_of_restore(tracker, file) < LARGE / 4


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_only_the_compression_that_numpy_uses_is_read(method, file):
    (tracker, tick), (twin, _) = running("capped OSQP"), running("capped OSQP")
    tracker.save(file)
    replace_members(file, np.savez_compressed)
    tracker.restore(file)
    assert_array_equal(path(tracker, tick, 3, 5), path(twin, tick, 3, 5))
    with zipfile.ZipFile(file) as old:
        contents = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(file, "w", method) as new:
        for name, content in contents.items():
            new.writestr(name, content)
    with pytest.raises(co.CheckpointError):
        tracker.restore(file)


@pytest.mark.parametrize("error", [MemoryError(), OSError(5, "Input/output error")], ids=repr)
@pytest.mark.parametrize("name", ["momentum", "capped OSQP"])
def test_the_machines_troubles_are_not_called_corruption(name, error, file, monkeypatch):
    tracker, _ = running(name)
    tracker.save(file)
    read_array = np.lib.format.read_array
    for failing in range(len(members_of(file)) - 1):  # the probes are not read
        calls = iter(range(1000))

        def read(*arguments, calls=calls, failing=failing, **keywords):
            if next(calls) == failing:
                raise error
            return read_array(*arguments, **keywords)

        with monkeypatch.context() as patch, pytest.raises(type(error)):
            patch.setattr(np.lib.format, "read_array", read)
            tracker.restore(file)
