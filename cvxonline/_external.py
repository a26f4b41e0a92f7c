"""Exceptions that say nothing about the code they pass through, and so must reach the program."""

import signal
import traceback
from types import FrameType


def reraise_external(error: BaseException) -> None:
    """Raise a lack of memory or time, or a signal handler's exception, if one is behind this.

    A handler can raise any class at any line. So every `except` of a built-in class that is wider
    than one look-up calls this before it treats the error as a failure of its own.
    """
    seen: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in seen:
        frames = [frame for frame, _ in traceback.walk_tb(cause.__traceback__)]
        is_shortage = isinstance(cause, MemoryError | TimeoutError)
        if is_shortage or any(map(_is_handler, frames[1:], frames)):
            raise cause
        seen.append(cause)
        cause = cause.__cause__  # an extension that fails to read an argument wraps the error


def _is_handler(frame: FrameType, caller: FrameType) -> bool:
    """A handler is passed the frame that it interrupts. If it dropped that, its code tells."""
    values = list(frame.f_locals.values())
    values += [value[-1] for value in values if type(value) is tuple and value]
    if any(value is caller for value in values):
        return True
    handlers = map(signal.getsignal, range(1, signal.NSIG))
    return any(getattr(handler, "__code__", None) is frame.f_code for handler in handlers)
