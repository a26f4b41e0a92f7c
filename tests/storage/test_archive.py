import json
import os
import socket
import stat

import numpy as np
import pytest
import scipy.sparse as sp

from cvxonline._errors import CheckpointError
from cvxonline._storage import archive
from tests.fixtures.checkpoint_files import read, replace_members

STATE = {
    "nothing": None,
    "flag": True,
    "random": np.random.default_rng(0).bit_generator.state,
    "floats": (0.1, -0.0, 5e-324, 1.0, np.inf, -np.inf, np.nan),
    'a "name"\n/é\ud800': "inf",
    "labels": [["'a'", "1"], [], {"array": "array_0"}],
    "nested": ((), ({"tuple": (1,)},), {}),
    "arrays": (
        np.array(2.5),
        np.array([1 + 2j, np.inf]),
        np.arange(6, dtype=np.int32).reshape(2, 3).T,
        np.zeros((0, 3)),
        np.array([True, False]),
    ),
    "sparse": sp.csr_array(([1j, 0.0, 3.0], [2, 0, 1], [0, 2, 2, 3]), shape=(3, 10**6)),
}


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    elif sp.issparse(expected):
        assert_same(*[(m.shape, m.data, m.indices, m.indptr) for m in (found, expected)])
    else:
        assert repr(found) == repr(expected)


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "state", "model", STATE)
    return tmp_path / "state"


def test_state_round_trips_exactly(path):
    assert_same(read(str(path), "model"), STATE)
    assert os.listdir(path.parent) == ["state"]


def test_numpy_scalars_become_python_numbers(path):
    archive.write(path, "model", {"k": (np.int64(3), np.float64(0.1), np.True_)})
    assert_same(read(path, "model"), {"k": (3, 0.1, True)})


def test_file_is_plain_npz_with_strict_json(path):
    with np.load(path, allow_pickle=False) as file:
        members = dict(file)
    assert members["version"].dtype.kind == "i" and members["version"] == 2
    header = json.loads(members["header"].tobytes(), parse_constant=pytest.fail)
    assert header["fingerprint"] == "model"


def test_another_model_and_newer_version_are_refused(path):
    with pytest.raises(CheckpointError, match="another model"):
        read(path, "other")
    replace_members(path, version=np.array(3), header=np.zeros(1))
    with pytest.raises(CheckpointError, match=r"version 3, which is newer"):
        read(path, "model")


def test_truncated_files_are_refused(path):
    whole = path.read_bytes()
    for length in [0, 1, 2, *range(3, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(CheckpointError, match="truncated or corrupt"):
            read(path, "model")


def test_a_damaged_byte_never_changes_the_state(path):
    whole = path.read_bytes()
    refused = 0
    for at in range(0, len(whole), 41):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        try:
            assert_same(read(path, "model"), STATE)
        except CheckpointError:
            refused += 1
    assert refused > 30


def test_sparse_indices_out_of_range_are_refused(path):
    archive.write(path, "model", {"matrix": sp.csr_array(np.eye(2))})
    replace_members(path, array_1=np.array([0, 9]))
    with pytest.raises(CheckpointError, match="corrupt"):
        read(path, "model")


@pytest.mark.parametrize(
    "save",
    [
        lambda file: file.write(b"time,price\n"),
        lambda file: np.save(file, np.ones(3)),
        lambda file: np.savez(file, x=np.ones(3)),
        lambda file: np.savez(file, version=1),
        lambda file: np.savez(file, version="1"),
    ],
)
def test_foreign_files_are_refused(path, save):
    with open(path, "wb") as file:
        save(file)
    with pytest.raises(CheckpointError, match="not a cvxonline checkpoint"):
        read(path, "model")


def test_missing_file_or_folder(tmp_path):
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "absent", "model")
    with pytest.raises(FileNotFoundError, match="wanted"):
        archive.write(tmp_path / "absent" / "wanted", "model", {})


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failed_write_keeps_the_old_file(path, monkeypatch, step, error):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(os, step, fail)
        archive.write(path, "model", {})
    assert os.listdir(path.parent) == ["state"]
    assert_same(read(path, "model"), STATE)


@pytest.mark.parametrize("value", [object(), np.array([None]), {1: 2}, {1.0}])
def test_what_would_need_pickle_is_not_written(tmp_path, value):
    with pytest.raises(TypeError, match="cannot hold"):
        archive.write(tmp_path / "state", "model", {"value": value})
    assert not os.listdir(tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions")
def test_permissions_are_those_of_an_ordinary_write(path):
    ordinary = path.with_name("ordinary")
    ordinary.write_bytes(b"")
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o600)
    archive.write(path, "model", {})
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


posix = pytest.mark.skipif(os.name != "posix", reason="POSIX files")


@posix
@pytest.mark.parametrize("through_link", [False, True])
@pytest.mark.parametrize("make", [lambda name: os.mkfifo(name), lambda name: make_socket(name)])
def test_a_special_file_is_neither_replaced_nor_waited_for(make, through_link, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    make("special")
    os.symlink("special", "link")
    name, before = "link" if through_link else "special", os.stat("special")
    with pytest.raises(OSError, match="a pipe, a socket or a device"):
        archive.write(name, "model", {})
    with pytest.raises(CheckpointError, match="not a cvxonline checkpoint"):
        read(name, "model")
    assert os.stat("link") == before and sorted(os.listdir()) == ["link", "special", "state"]


def make_socket(name):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(name)


@posix
def test_a_terminal_is_not_replaced():
    controller, terminal = os.openpty()
    try:
        with pytest.raises(OSError, match="a device"):
            archive.write(os.ttyname(terminal), "model", {})
    finally:
        os.close(controller), os.close(terminal)


@posix
def test_links_are_followed_and_kept(tmp_path):
    link, loop = tmp_path / "link", tmp_path / "loop"
    link.symlink_to("target"), loop.symlink_to("loop")
    for k in (1, 2):  # the first time, it leads to nothing
        archive.write(link, "model", {"k": k})
        assert link.is_symlink() and read(tmp_path / "target", "model") == {"k": k}
    with pytest.raises(OSError, match="symbolic links"):
        archive.write(loop, "model", {})
    with pytest.raises(IsADirectoryError):
        archive.write(tmp_path, "model", {})
    assert loop.is_symlink() and len(os.listdir(tmp_path)) == 3
