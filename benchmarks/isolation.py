"""Run a generator in a process of its own, with one BLAS thread and limits on time and memory."""

import contextlib
import ctypes
import multiprocessing
import os
import resource
import signal
import sys
import time
from pathlib import Path

GIB = 2**30
BLAS_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class RefusedError(Exception):
    """A method does not accept this problem. The message is printed as it stands."""


class Isolated:
    """Iterate over ``generator(*args)``, which runs in a child process only while asked to.

    ``seconds`` limits the total time spent waiting for items. Iteration ends early when a
    limit is hit or the generator raises, and ``failure`` then says why.
    """

    def __init__(self, generator, *args, seconds, gib):
        # BLAS reads these as it loads, which in the fork server is still to come.
        os.environ.update(dict.fromkeys(BLAS_THREAD_VARIABLES, "1"))
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["cvxpy", "cvxonline"])
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, generator, args, gib))
        self._process.start()
        far_end.close()
        self._seconds = self._seconds_left = seconds
        self.failure = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def __iter__(self):
        return self

    def __next__(self):
        if self._pipe.closed:
            raise StopIteration
        kind, payload = self._ask()
        if kind == "item":
            return payload
        self.failure = payload
        self.close()
        raise StopIteration

    def close(self):
        """End the child, and any compiler that it started."""
        if self._pipe.closed:
            return
        self._pipe.close()
        if self._process.is_alive():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
        self._process.join()

    def _ask(self):
        start = time.perf_counter()
        try:
            self._pipe.send(None)
            if self._pipe.poll(max(self._seconds_left, 0)):
                return self._pipe.recv()
            return "end", time_limit_message(self._seconds)
        except (EOFError, ConnectionError):
            self._process.join()
            return "end", f"died with code {self._process.exitcode}, perhaps out of memory"
        finally:
            self._seconds_left -= time.perf_counter() - start


def time_limit_message(seconds):
    return f"hit the {seconds:g} s limit"


def _serve(pipe, generator, args, gib):
    os.setpgid(0, 0)
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (int(gib * GIB),) * 2)
    failure = None
    try:
        pipe.recv()
        for item in generator(*args):
            pipe.send(("item", item))
            pipe.recv()
    except MemoryError:
        failure = f"hit the {gib:g} GiB limit"
    except RefusedError as refusal:
        failure = str(refusal)
    except Exception as error:
        failure = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
    with contextlib.suppress(ConnectionError):
        pipe.send(("end", failure))


def add_limit_options(parser, seconds):
    parser.add_argument(
        "--time-limit", type=float, default=seconds, metavar="S", help="per process (%(default)s)"
    )
    parser.add_argument(
        "--memory-limit", type=float, default=8, metavar="GIB", help="per process (%(default)s)"
    )


def peak_memory():
    """The most bytes that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def resident_memory():
    """The bytes that this process holds now, or their peak where the system does not tell."""
    statm = Path("/proc/self/statm")
    if not statm.exists():
        return peak_memory()
    # Freed pages would count as growth when one large block merely moves within the heap.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    # So would the libraries' own pages, which the first full garbage collection maps.
    _, resident, from_files, *_ = map(int, statm.read_text().split())
    return (resident - from_files) * resource.getpagesize()
