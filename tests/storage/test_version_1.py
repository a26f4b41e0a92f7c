"""Checkpoints of the last release open with their warm starts, and unfit state is refused.

That release wrote the files in `fixtures/version_1_runs`: each run after `SAVED_AT` ticks, and the
iterates that it took next. They may never change, and nor may those runs.
"""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cvxonline as co
from tests.fixtures.checkpoint_files import rewrite
from tests.fixtures.runs import ROOT, path, start

FOLDER = ROOT / "tests" / "fixtures" / "version_1_runs"
SAVED_AT = 4
NAMES = ["capped DAQP", "capped SCS", "hessian", "feasible", "overlap", "predict"]
SAME = 1e-7


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.npz"


def released(name):
    return FOLDER / f"{name.lower().replace(' ', '-')}.npz"


def miss(name, file):
    """Return how far a run restored from the file strays from the release's next iterates."""
    with np.load(FOLDER / "next-iterates.npz") as iterates:
        expected = iterates[name]
    _, tracker, tick = start(name)
    tracker.restore(file)
    return abs(path(tracker, tick, SAVED_AT, SAVED_AT + len(expected)) - expected).max()


@pytest.mark.parametrize("name", NAMES)
def test_a_restored_run_takes_the_iterates_of_the_release(name):
    with np.load(released(name)) as members:
        assert members["version"] == 1
    assert miss(name, released(name)) < SAME


@pytest.mark.parametrize("name", NAMES)
def test_from_a_cold_start_it_would_not(name, file):
    def forget(state):
        state["warm starts"].clear()
        state["memory"].pop("past", None)  # all that "predict" carries, as its prox is exact

    file.write_bytes(released(name).read_bytes())
    rewrite(file, start(name)[1], forget)
    assert miss(name, file) > 100 * SAME


@pytest.mark.parametrize("name", NAMES)
def test_saving_again_in_the_new_format_loses_nothing(name, file):
    _, tracker, _ = start(name)
    tracker.restore(released(name))
    tracker.save(file)
    with np.load(file) as members:
        assert members["version"] > 1
    assert miss(name, file) < SAME


UNFIT = {
    "short momentum": ("momentum", {"momentum": {"previous": np.ones(4), "steps": 2}}),
    "momentum as a matrix": ("momentum", {"momentum": {"previous": np.ones((5, 1)), "steps": 2}}),
    "momentum as text": ("momentum", {"momentum": {"previous": np.array(list("abcde"))}}),
    "complex momentum": ("momentum", {"momentum": {"previous": np.ones(5, complex)}}),
    "momentum as a tuple": ("momentum", {"momentum": (np.ones(5), 2)}),
    "a count as text": ("momentum", {"momentum": {"previous": np.ones(5), "steps": "2"}}),
    "narrow history": ("predict", {"history": {"iterates": np.ones((2, 4))}}),
    "flat history": ("predict", {"history": {"iterates": np.ones(5)}}),
    "history as a list": ("predict", {"history": {"iterates": [[1.0] * 5]}}),
    "a fraction of a draw": ("noisy", {"draws": {"entropy": 1, "done": 2.5}}),
    "no part": ("noisy", {"draws": None}),
    "a step size as an array": ("tol", {"barzilai_borwein": np.ones(5)}),
    "setbacks as a list": ("tol", {"setbacks": ["newton"]}),
    "half a setback": ("tol", {"setbacks": {"newton": {"failures": 2}}}),
    "damping as text": ("hessian", {"damping": "none"}),
}


@pytest.mark.parametrize("case", UNFIT)
def test_misshapen_or_mistyped_state_is_refused_and_changes_nothing(case, file):
    name, parts = UNFIT[case]
    (_, tracker, tick), (_, twin, _) = start(name), start(name)
    path(tracker, tick, 0, 3), path(twin, tick, 0, 4)
    tracker.save(file)
    tracker.step(tick(3))

    def edit(state):
        assert parts.keys() <= state["memory"].keys()
        state["memory"].update(parts)

    rewrite(file, tracker, edit)
    with pytest.raises(co.CheckpointError, match="corrupt"):
        tracker.restore(file)
    assert_array_equal(path(tracker, tick, 4, 6), path(twin, tick, 4, 6))
