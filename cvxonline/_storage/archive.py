"""The checkpoint file: one NumPy `.npz` archive, which holds no pickle.

It has these members:

    version        A 0-d integer array: the format of the state, 1 or 2.
    header         UTF-8 JSON as a uint8 array: {"format": "cvxonline checkpoint",
                   "fingerprint": a digest of the model's leaves, "state": a node of `members.py`}.
    array_0, ...   The arrays that the nodes name.
"""

import contextlib
import errno
import json
import os
import secrets
import shutil
import stat
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxonline._errors import CheckpointError, CompileError
from cvxonline._external import reraise_external
from cvxonline._storage.members import Oversized, Unpacker, decode, encode

Path = str | os.PathLike[str]

VERSION = 2
_FORMAT = "cvxonline checkpoint"


def write(path: Path, fingerprint: str, state: dict[str, Any]) -> None:
    """Write the file whole or not at all. An existing one stays until the new one is on disk."""
    members: dict[str, Any] = {}
    header = {"format": _FORMAT, "fingerprint": fingerprint, "state": encode(state, members)}
    members["header"] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    members["version"] = np.array(VERSION, dtype=np.int64)

    if _is_special(path):
        reason = "A checkpoint replaces its file, and this is a pipe, a socket or a device"
        raise OSError(errno.EINVAL, reason, os.fspath(path))
    target = os.path.realpath(path)  # Write through a link, as `open` does.
    folder = os.path.dirname(target)
    temporary = os.path.join(folder, f".checkpoint-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with _if_possible():
                shutil.copymode(target, temporary)
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with _if_possible():
            os.unlink(temporary)
        if isinstance(error, OSError) and error.filename == temporary:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    _sync_folder(folder)


@contextlib.contextmanager
def opened(path: Path, fingerprint: str, longest_header: float) -> Iterator[dict[str, Any]]:
    """Give the state in the file, with its arrays packed, and its format under "version".

    Whatever fails, here or in the caller's block, becomes a `CheckpointError` that says why, unless
    the cause is the machine's or the program's.
    """
    if _is_special(path):  # to open a pipe would be to wait for a writer
        raise _foreign(path)
    with open(path, "rb") as file:
        try:
            if file.read(2) not in (b"PK", b"P", b""):
                raise _foreign(path)
            # Labels may be of any length, so a header that is not compressed is always read.
            longest_header = max(longest_header, os.fstat(file.fileno()).st_size)
            with zipfile.ZipFile(file) as archive:
                yield _state(archive, path, fingerprint, longest_header)
        except (CheckpointError, CompileError):
            raise
        except Exception as error:  # Damage surfaces as many types, from zipfile, NumPy and json.
            reraise_external(error)
            # A damaged offset makes a seek fail. Any other such error is the disk's.
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise
            raise CheckpointError(
                f"The checkpoint {os.fspath(path)!r} is truncated or corrupt. "
                "Restore an earlier one."
            ) from error


def another_model(path: Path) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {os.fspath(path)!r} was saved from another model. "
        "Restore it on a tracker compiled from the same problem."
    )


def _state(
    archive: zipfile.ZipFile, path: Path, fingerprint: str, longest_header: float
) -> dict[str, Any]:
    try:
        version = Unpacker(1).array(archive, "version")
    except (KeyError, Oversized) as error:
        reraise_external(error)
        raise _foreign(path) from None
    if version.size != 1 or version.dtype.kind not in "iu" or version.item() < 1:
        raise _foreign(path)
    if version.item() > VERSION:
        raise CheckpointError(
            f"The checkpoint {os.fspath(path)!r} has format version {version.item()}, which is "
            f"newer than this cvxonline can read (version {VERSION}). Upgrade cvxonline."
        )
    if "header.npy" not in archive.namelist():
        raise _foreign(path)
    if archive.getinfo("header.npy").file_size > longest_header:
        raise Oversized("the header is too long")
    header = json.loads(Unpacker(longest_header).array(archive, "header").tobytes())
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise _foreign(path)
    if header["fingerprint"] != fingerprint:
        raise another_model(path)
    return {**decode(header["state"], archive), "version": version.item()}


def _foreign(path: Path) -> CheckpointError:
    return CheckpointError(f"The file {os.fspath(path)!r} is not a cvxonline checkpoint.")


def _is_special(path: Path) -> bool:
    """Say whether a path leads to a pipe, a socket or a device. A loop of links raises."""
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


@contextlib.contextmanager
def _if_possible() -> Iterator[None]:
    try:
        yield
    except OSError as error:  # such as an alarm's TimeoutError
        reraise_external(error)


def _sync_folder(folder: str) -> None:
    """Make the rename survive a power cut, on systems that can."""
    with _if_possible():
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
