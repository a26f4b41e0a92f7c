"""Locks on what all threads of a process share."""

import os
import threading


def process_lock() -> threading.RLock:
    """Return a lock that a fork waits for, so that no child starts with it held."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock
