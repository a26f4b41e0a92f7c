"""What is remembered of rebuilt problems is bounded, holds none of them, and can be shared."""

import gc
import multiprocessing
import sys
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from benchmarks.rebuilt_loops import LOOPS
from cvxonline._warm import family, memory
from tests.warm.test_rebuilt import is_tick, projection, sized


def test_no_part_of_a_problem_is_kept():
    references = []
    for k in range(4):
        (problem := projection(k)).solve(method="warm")
        parts = [problem, *problem.variables(), *problem.constraints, *problem.constants()]
        references += map(weakref.ref, parts)
    assert is_tick(problem)
    del problem, parts
    gc.collect()
    assert not any(reference() is not None for reference in references)


def test_structures_that_never_repeat_are_forgotten_and_push_out_no_tracker(monkeypatch):
    monkeypatch.setattr(memory, "MOST_FAMILIES", 4)
    for n, k in [(2, 0), (2, 1), *((n, 0) for n in range(3, 15)), (2, 2)]:
        (problem := sized(n, k)).solve(method="warm")
    assert is_tick(problem) and len(memory._KEPT) == 5


def test_the_oldest_trackers_make_room(monkeypatch):
    for n in range(2, 8):
        for k in range(2):
            sized(n, k).solve(method="warm")
        if n == 2:
            monkeypatch.setattr(memory, "MOST_BYTES", 3 * memory._KEPT[0][1])
    assert [kept.template.variables[0].size for kept, _ in memory._KEPT] == [6, 7]


def test_a_tracker_too_large_to_keep_is_not_compiled(monkeypatch):
    monkeypatch.setattr(family, "MOST_BYTES", 1000)
    monkeypatch.setattr(family, "Template", None)
    with pytest.warns(UserWarning, match="would keep more than"):
        assert [sized(1, k).solve(method="warm") for k in (2, 3)] == pytest.approx([1, 4])


@pytest.mark.parametrize("name", ["markowitz", "grid", "battery"])
def test_a_family_is_charged_at_least_what_it_holds(name):
    def run():
        for problem in islice(LOOPS[name](), 4):
            problem.solve(method="warm")

    def held():
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        run()
        charged, before = sum(size for _, size in memory._KEPT), held()
        memory.forget()
        assert 0 < before - held() <= charged
    finally:
        tracemalloc.stop()


def loop(first):
    problems = {k: sized(2, k) for k in range(first, first + 30)}
    for k, problem in problems.items():
        assert problem.solve(method="warm") == pytest.approx(2 * (k - 1) ** 2, rel=1e-4)
    return sum(map(is_tick, problems.values()))


def test_threads_with_one_structure_get_their_own_answers():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert sum(pool.map(loop, range(10, 410, 100))) >= 100
    finally:
        sys.setswitchinterval(interval)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_carries_on_with_the_parents_trackers():
    loop(10)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(loop, (50,)).get(60) == 30
    assert loop(90) == 30
