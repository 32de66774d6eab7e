import os
import stat
import subprocess
import sys

import pytest

from jaxqse._core._atomic import atomic_write, locked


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


def test_a_second_writer_is_refused_by_any_name_and_while_the_file_is_replaced(tmp_path):
    (link := tmp_path / "link").symlink_to(path := tmp_path / "out")
    with locked(path), locked(tmp_path / "other"):
        with atomic_write(link) as file:
            file.write(b"new")
        with pytest.raises(ValueError, match=r"another process is writing to .*link"), locked(link):
            pass
    assert (sorted(os.listdir(tmp_path)), path.read_bytes()) == (["link", "out"], b"new")


def test_the_next_holder_clears_what_a_killed_one_left_and_nothing_of_another_file(tmp_path):
    script = (
        "import os, sys\nfrom jaxqse._core._atomic import *\n"
        "with locked(sys.argv[1]), atomic_write(sys.argv[1]): os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "out"]).returncode == 9
    assert len(os.listdir(tmp_path)) == 2
    with atomic_write(tmp_path / "other"), locked(tmp_path / "out"):
        pass
    assert os.listdir(tmp_path) == ["other"]
