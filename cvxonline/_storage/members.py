"""A state as the nodes of a JSON header, and the arrays that those nodes name.

A node is null, a boolean, an integer of any size, a finite float, a string, or an object whose
one key gives its type:

    {"dict": {key: node, ...}}
    {"list": [node, ...]}
    {"tuple": [node, ...]}
    {"float": "inf", "-inf" or "nan"}
    {"array": member name}
    {"csr": [[rows, columns], data member name, indices member name, indptr member name]}

A member can unpack to a thousand times its size. So it stays `Packed` until a reader that knows
how large it may be asks for it.
"""

import io
import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from cvxonline._arrays import Array

# NumPy's description of an array takes 128 bytes, or a few more with many axes.
_LONGEST_DESCRIPTION = 4096
_DESCRIPTIONS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
# `zipfile` unpacks the other methods with no limit on their output.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_WIDEST_ENTRY = np.dtype(complex).itemsize


class Oversized(ValueError):
    """An array is larger than the model allows."""


@dataclass(frozen=True)
class Packed:
    """An array or a sparse matrix that has not been read yet."""

    unpack: Callable[["Unpacker"], Any]


class Unpacker:
    """Unpacks arrays up to a total number of entries."""

    def __init__(self, entries: float) -> None:
        self._left = entries

    def unpacked(self, value: Any) -> Any:
        """Return plain values with all their arrays read."""
        if isinstance(value, dict):
            return {key: self.unpacked(item) for key, item in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(self.unpacked, value))
        return value.unpack(self) if isinstance(value, Packed) else value

    def array(self, archive: zipfile.ZipFile, name: str) -> Array:
        """Return a member, once its description has shown that it fits."""
        info = archive.getinfo(f"{name}.npy")
        if info.compress_type not in _METHODS:
            raise ValueError("a member is compressed in a way that NumPy never uses")
        with archive.open(info) as member:
            start = io.BytesIO(member.read(_LONGEST_DESCRIPTION))
        shape, _, dtype = _DESCRIPTIONS[npy.read_magic(start)](start)
        entries = math.prod(shape)
        # The checksum is tested at a member's last byte, so NumPy must read up to there.
        if info.file_size != start.tell() + entries * dtype.itemsize or min(shape, default=0) < 0:
            raise ValueError("a member is not as long as it says")
        self._left -= max(entries, 1) * max(dtype.itemsize / _WIDEST_ENTRY, 1)
        if self._left < 0:
            raise Oversized(f"{name} has shape {shape}")
        with archive.open(info) as member:
            return npy.read_array(member, allow_pickle=False)


def encode(value: Any, members: dict[str, Any]) -> Any:
    """Return a value's node, and add its arrays to `members`."""
    if isinstance(value, np.bool_ | np.integer | np.floating):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item, members) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return {kind: [encode(item, members) for item in value]}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return {"array": _add(value, members)}
    if isinstance(value, sp.csr_array):
        parts = [_add(part, members) for part in (value.data, value.indices, value.indptr)]
        return {"csr": [[int(n) for n in value.shape], *parts]}
    raise TypeError(f"A checkpoint cannot hold this {type(value).__name__}.")


def decode(node: Any, archive: zipfile.ZipFile) -> Any:
    """Return a node's value, with its arrays packed."""
    match node:
        case None | bool() | int() | float() | str():
            return node
        case {"float": text}:
            return float(text)
        case {"dict": items}:
            return {key: decode(item, archive) for key, item in items.items()}
        case {"list": items}:
            return [decode(item, archive) for item in items]
        case {"tuple": items}:
            return tuple(decode(item, archive) for item in items)
        case {"array": name}:
            return Packed(lambda unpacker: unpacker.array(archive, name))
        case {"csr": [shape, *names]}:
            return Packed(lambda unpacker: _csr(shape, [unpacker.array(archive, n) for n in names]))
    raise ValueError("unknown node in the header")


def _add(array: Array, members: dict[str, Any]) -> str:
    name = f"array_{len(members)}"
    members[name] = array
    return name


def _csr(shape: list[int], parts: list[Array]) -> sp.csr_array:
    data, indices, starts = parts
    # SciPy's compiled routines trust the indices. Its check may edit what it checks.
    sp.csr_array((data, indices, starts), tuple(shape), copy=True).check_format(full_check=True)
    return sp.csr_array((data, indices, starts), tuple(shape))
