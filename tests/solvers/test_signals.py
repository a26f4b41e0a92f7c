"""Signals belong to the program. Each is sent by a child process to itself."""

import os
import signal
import sys
import threading
from types import SimpleNamespace

import pytest

from cvxonline._external import reraise_external
from cvxonline._solvers.adapters import osqp_adapter, scs_adapter
from tests.fixtures.runs import in_new_interpreter

posix = pytest.mark.skipif(os.name != "posix", reason="POSIX signals")

# `handler_is_foreign` asks the system, so that a signal can be aimed at the inside of a solver.
PRELUDE = """
import ctypes, os, signal, sys, threading, time
import cvxpy as cp, numpy as np, cvxonline as co

signal.signal(signal.SIGINT, signal.default_int_handler)
ctypes.pythonapi.PyOS_getsig.restype = ctypes.c_void_p
pythons = ctypes.pythonapi.PyOS_getsig(signal.SIGINT)

def handler_is_foreign():
    return ctypes.pythonapi.PyOS_getsig(signal.SIGINT) not in (pythons, None, 1)

def interrupt_a_solver():
    def send():
        while not handler_is_foreign():
            time.sleep(0.0001)
        os.kill(os.getpid(), signal.SIGINT)
    (sender := threading.Thread(target=send, daemon=True)).start()
    return sender

def ticker(solver, n=60):
    A = np.random.default_rng(0).standard_normal((n, n))
    x, b = cp.Variable(n), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - b)), [A @ x <= 1])
    tracker = co.compile(problem, prox_solver=solver, prox_iters=20)
    return lambda k: tracker.step({b: 3 * np.sin(0.05 * k + np.arange(n))})[x]
"""

SIGINT = """
for solver in ("OSQP", "SCS"):
    tick = ticker(solver)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for _ in range(6):
        try:
            sender, k = interrupt_a_solver(), 0
            while sender.is_alive():
                tick(k := k + 1)
            time.sleep(20)
            raise AssertionError(f"{solver} lost a Ctrl-C")
        except KeyboardInterrupt:
            pass

    calls = []
    for handler, count in ((lambda *_: calls.append(1), 5), (signal.SIG_IGN, 0)):
        signal.signal(signal.SIGINT, handler)
        tick, twin, points, calls[:] = ticker(solver), ticker(solver), [], []
        for sent in range(1, 6):
            sender = interrupt_a_solver()
            while sender.is_alive():
                points.append(tick(len(points)))
            for _ in range(2000):
                if len(calls) < min(sent, count):
                    time.sleep(0.01)
        assert len(calls) == count, (solver, calls)
        np.testing.assert_allclose(points, [twin(k) for k in range(len(points))], atol=1e-9)
"""

THREADS = """
def work(tick):
    k = 0
    while not stop.is_set():
        tick(k := k + 1)

signal.signal(signal.SIGINT, signal.default_int_handler)
stop = threading.Event()
ticks = [ticker(solver) for solver in ("OSQP", "OSQP", "SCS")]
threads = [threading.Thread(target=work, args=(tick,), daemon=True) for tick in ticks]
[thread.start() for thread in threads]
for _ in range(5):
    try:
        interrupt_a_solver()
        for _ in range(2000):
            time.sleep(0.01)
        raise AssertionError("the main thread never saw the Ctrl-C")
    except KeyboardInterrupt:
        assert all(thread.is_alive() for thread in threads)
stop.set(), [thread.join() for thread in threads]
assert not handler_is_foreign()
"""

# A trace function raises the signal, so its handler runs at each call in turn, whatever the load.
ALARMS = """
import gc, itertools, tempfile
from tests.fixtures.runs import start

def interrupted(call, place, error):
    def late(*_):
        raise error
    def trace(frame, event, _):
        caller = frame.f_back
        if caller.f_globals.get("__name__", "").startswith("cvxonline"):
            seen.add((caller.f_code, caller.f_lineno))
            # Python itself drops an exception from a finaliser, or a generator being closed.
            is_dropped = frame.f_code.co_flags & 0x20 or frame.f_code.co_name == "__del__"
            if len(seen) > place and not is_dropped:
                fired.append((caller.f_code.co_name, caller.f_lineno))
                signal.raise_signal(signal.SIGALRM)
    seen, fired = set(), []
    signal.signal(signal.SIGALRM, late)
    sys.settrace(trace)
    try:
        call()
    except BaseException as raised:
        assert raised is error, (fired, raised)
        return True
    finally:
        sys.settrace(None)
    assert not fired, f"{error!r} was lost at {fired}"
    return False

gc.disable()
_, tracker, tick = start("capped SCS")
with tempfile.TemporaryDirectory() as folder:
    calls = [
        lambda: tracker.step({"b": list(range(8)), "demand": 0}),
        lambda: tracker.save(folder + "/run.npz"),
        lambda: tracker.restore(folder + "/run.npz"),
        tracker.reference,
    ]
    # One class that each of the package's `except` clauses would catch.
    Late = type("Late", (TimeoutError, ValueError, RuntimeError), {})
    for call in calls:
        call()
        stride = 11 if call == tracker.reference else 1
        places = itertools.count(0, stride)
        assert next(p for p in places if not interrupted(call, p, Late())) > 10
"""


@posix
@pytest.mark.parametrize("code", [SIGINT + THREADS, ALARMS], ids=["Ctrl-C", "alarms"])
def test_the_program_gets_its_signals(code):
    in_new_interpreter(PRELUDE + code)


@pytest.mark.skipif(sys.platform != "linux", reason="what other builds export is not known")
def test_the_flags_of_both_solvers_can_be_read():
    assert bool not in (osqp_adapter._SIGINT_FLAG, scs_adapter._SIGINT_FLAG)


def test_only_the_lines_of_scs_are_kept_from_standard_output(capsys):
    def solve(*_):
        sys.stdout.write("Failure:interrupted\n")
        print("from a handler")
        thread = threading.Thread(target=print, args=("from a thread",))
        thread.start(), thread.join()

    stream = sys.stdout
    scs_adapter._solve_quietly(SimpleNamespace(solve=solve))
    assert sys.stdout is stream and capsys.readouterr().out == "from a thread\nfrom a handler\n"


def test_only_a_handlers_exception_or_a_lack_of_memory_is_external(monkeypatch):
    def handler(number, frame):
        raise ValueError

    def forgetful(number, frame):
        del number, frame
        raise ValueError

    def wrapped():
        raise TypeError from MemoryError()

    def passed_on(call):
        try:
            call()
        except Exception as error:
            try:
                reraise_external(error)
            except Exception as external:
                return type(external)

    assert passed_on(lambda: handler(14, sys._getframe())) is ValueError
    assert passed_on(wrapped) is MemoryError
    assert passed_on(lambda: forgetful(14, None)) is None
    monkeypatch.setattr(signal, "getsignal", lambda _: forgetful)
    assert passed_on(lambda: forgetful(14, None)) is ValueError
