import os
import stat

import pytest

from jaxqse._core._atomic import atomic_write, write_together


def test_a_write_replaces_the_file_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "out"
    path.write_bytes(b"old")
    with atomic_write(path) as file:
        file.write(b"new")
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_whole(tmp_path, fault):
    def write():
        with atomic_write(path) as file:
            file.write(b"half")
            raise fault

    path = tmp_path / "out"
    path.write_bytes(b"old")
    with pytest.raises(type(fault)):
        write()
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o755])
def test_a_file_keeps_its_permissions_and_its_draft_is_never_more_open(tmp_path, mode):
    path = tmp_path / ("long" * 62)
    path.write_bytes(b"old")
    path.chmod(mode)
    with atomic_write(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) & ~mode == 0
    assert stat.S_IMODE(path.stat().st_mode) == mode


def test_a_named_pipe_is_written_to_and_kept(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with atomic_write(pipe) as file:
        file.write(b"new")
    assert os.read(reader, 10) == b"new"
    os.close(reader)
    assert pipe.is_fifo()


@pytest.fixture
def pair(tmp_path):
    """Two old files, of which the second is the key, and their new contents."""
    (first := tmp_path / "first").write_bytes(b"old first")
    (key := tmp_path / "key").write_bytes(b"old key")
    return {first: b"new first", key: b"new key"}


def contents(folder):
    return {path: path.read_bytes() for path in folder.iterdir()}


def test_at_every_moment_a_key_stands_only_beside_its_own_file(tmp_path, pair, monkeypatch):
    def watched(source, destination):
        replace(source, destination)
        moments.append(contents(tmp_path))  # what a kill would leave

    replace, moments, (first, key) = os.replace, [], pair
    monkeypatch.setattr(os, "replace", watched)
    write_together(pair)
    assert contents(tmp_path) == pair
    assert len(moments) == 4
    for files in moments:
        assert key not in files or files[key][:3] == files[first][:3]
        assert {b"old first", b"old key"} <= set(files.values())


@pytest.mark.parametrize("step", range(4))
@pytest.mark.parametrize("fault", [PermissionError, KeyboardInterrupt])
def test_a_fault_at_any_move_brings_the_old_files_back(tmp_path, pair, monkeypatch, step, fault):
    def failing(source, destination):
        fails = next(calls) == step
        if not fails or fault is KeyboardInterrupt:  # Ctrl-C comes after the move is made
            replace(source, destination)
        if fails:
            raise fault

    replace, calls, before = os.replace, iter(range(99)), contents(tmp_path)
    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(fault):
        write_together(pair)
    assert contents(tmp_path) == before


def test_files_written_together_keep_their_links_and_permissions(tmp_path, pair):
    first, key = pair
    first.chmod(0o640)
    (link := tmp_path / "link").symlink_to(key)
    write_together({first: b"1", link: b"2"})
    assert (stat.S_IMODE(first.stat().st_mode), key.read_bytes()) == (0o640, b"2")
    assert link.is_symlink()
