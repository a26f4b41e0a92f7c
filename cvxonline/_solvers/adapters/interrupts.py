"""Give the program the Ctrl-Cs that OSQP and SCS take.

Each puts a SIGINT handler of its own in place for the length of a call. That handler sets a flag,
which the solver may not look at again. So the flag is read after the call, and the signal is sent
once more, when the program's handler is back.
"""

import ctypes
import os
import signal
import sys
from collections.abc import Callable
from typing import Any

from cvxonline._locks import process_lock

# Calls that overlap would each save the other's handler, and leave one in place for good.
_ONE_AT_A_TIME = process_lock()

# Says whether SIGINT came during the solver's last call. `bool` stands in where there is no flag.
Flag = Callable[[], Any]


def osqp_flag(extension: Any) -> Flag:
    """OSQP's extension module exports a function that reads the flag, except on Windows."""
    try:
        return ctypes.PyDLL(extension.__file__).osqp_is_interrupted
    except (AttributeError, OSError):
        return bool


def scs_flag() -> Flag:
    """SCS's extension modules share a capsule, whose version 1 starts with the flag."""
    name = "scs_interrupt_state_v1"
    if (capsule := getattr(sys.modules.get("_scs_interrupt_registry"), name, None)) is None:
        return bool
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = signature(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name.encode())
    flag = ctypes.c_int.from_address(address)
    return lambda: flag.value


def relaying_sigint(
    flag: Flag, call: Callable[[], Any], was_stopped: Callable[[Any], bool] | None = None
) -> Any:
    """Return the result of a call into a solver, or None if SIGINT stopped it.

    The program's handler decides what the signal means, and the default one raises here.
    """
    with _ONE_AT_A_TIME:
        result, was_signalled = call(), flag()
    is_stopped = was_stopped is not None and was_stopped(result)
    if was_signalled or is_stopped:
        if os.name == "posix":
            os.kill(os.getpid(), signal.SIGINT)  # to the process, so that the main thread wakes
        else:
            signal.raise_signal(signal.SIGINT)
    return None if is_stopped else result
