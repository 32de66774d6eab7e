"""A file of format 1 grows into format 2, and loses no row whatever happens meanwhile."""

import errno
import os
from contextlib import closing, nullcontext
from pathlib import Path

import pandas
import pytest
from hypothesis import given, strategies as st

import jaxqse as qse
from jaxqse.sweeps import _journal
from jaxqse.sweeps._file import ADDED, HEADER
from jaxqse.sweeps._journal import Journal

VERSION_1 = Path(__file__).parent / "data" / "version1.csv"
DATA = VERSION_1.read_bytes()
UPGRADED = [row | {"format_version": 2} for row in qse.read_sweep(VERSION_1)]


def grow(out):
    return qse.sweep(3, [5, 6], shots=0, out=out).rows


@pytest.fixture
def out(tmp_path):
    (tmp_path / "sweep.csv").write_bytes(DATA)
    return tmp_path / "sweep.csv"


@pytest.fixture
def no_locks(monkeypatch):
    monkeypatch.setattr(_journal, "locked", nullcontext)


def test_an_old_file_keeps_every_cell_its_permissions_and_a_link_to_it(out):
    out.chmod(0o640)
    (link := out.with_name("link.csv")).symlink_to(out)
    new = grow(link)
    assert qse.read_sweep(out) == UPGRADED + new
    assert (link.is_symlink(), out.stat().st_mode & 0o777) == (True, 0o640)
    old, table = (pandas.read_csv(path, dtype=str) for path in (VERSION_1, out))
    assert table[: len(old)][list(old)[1:]].equals(old[list(old)[1:]])
    assert table[list(ADDED)].isna().all(axis=None)


@given(st.integers(0, len(DATA)))
def test_an_old_file_cut_at_any_byte_keeps_its_whole_rows(tmp_path_factory, size):
    out = tmp_path_factory.mktemp("cut") / "sweep.csv"
    out.write_bytes(DATA[:size])
    new = grow(out)
    assert qse.read_sweep(out) == UPGRADED[: max(DATA[: size + 1].count(b"\n") - 1, 0)] + new


@pytest.mark.parametrize("step", ["fsync", "chmod", "replace", "open"])
def test_a_kill_at_any_step_of_the_upgrade_leaves_a_whole_file(step, out, monkeypatch):
    left, real = [], getattr(os, step)

    def watch(*arguments):  # what a kill just before this call would leave
        left.append(out.read_bytes())
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(os, step, watch)
        grow(out)
    unbroken = out.read_bytes()
    assert left[0] == DATA
    for data in left:
        out.write_bytes(data)
        grow(out)
        assert out.read_bytes() == unbroken


def test_a_full_disk_leaves_the_old_file(out, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="the file is unchanged"):
        grow(out)
    assert (out.read_bytes(), list(out.parent.iterdir())) == (DATA, [out])


def test_the_upgraded_file_is_still_locked(out):
    with closing(Journal(out)) as journal:
        journal.append(UPGRADED[0])
        with pytest.raises(ValueError, match="another process is writing"):
            grow(out)


def test_without_locks_an_upgrade_never_replaces_another_sweeps_rows(out, no_locks):
    with closing(Journal(out)) as slower:
        new = grow(out)
        with pytest.raises(ValueError, match="changed during the sweep"):
            slower.append(UPGRADED[0])
    assert qse.read_sweep(out) == UPGRADED + new


def test_without_locks_a_row_added_at_the_last_moment_is_kept(out, no_locks, monkeypatch):
    def replace_after_a_row(*paths, real=os.replace):
        with out.open("ab") as file:
            file.write(DATA.splitlines(keepends=True)[3])
        real(*paths)

    monkeypatch.setattr(os, "replace", replace_after_a_row)
    new = grow(out)
    assert qse.read_sweep(out) == [*UPGRADED, UPGRADED[2], *new]


@pytest.mark.parametrize("order", [1, -1])
def test_files_of_both_versions_joined_end_to_end_are_read_and_grow(order, out):
    other = out.with_name("other.csv")
    qse.sweep(2, 9, shots=0, out=other)
    held = [row["queries"] for path in [out, other][::order] for row in qse.read_sweep(path)]
    out.write_bytes(b"".join([DATA, other.read_bytes()][::order]))
    grow(out)
    assert [row["queries"] for row in qse.read_sweep(out)] == [*held, 5, 6]


def test_a_users_own_noise_column_in_an_old_file_is_not_taken_for_ours(out):
    pandas.read_csv(VERSION_1, dtype=str).assign(noise="lab B").to_csv(out, index=False)
    assert qse.read_sweep(out) == qse.read_sweep(VERSION_1)


def test_a_noisy_row_that_has_lost_its_channel_is_refused(out):
    row = b"2,state,optimal,forward,,2,4,4,0,0,haar,,,0.1,,,,,,,,,,0.01,0.9,0.1.0,float64\n"
    out.write_bytes(HEADER + row)
    with pytest.raises(ValueError, match="line 2: noise is empty"):
        qse.read_sweep(out)


def test_rows_of_the_old_format_are_plotted_as_dicts_or_as_a_table():
    table = pandas.read_csv(VERSION_1).query("task == 'state'")
    for rows in (table, table.to_dict("records")):
        lines = qse.plot_errors(rows).get_lines()
        assert any(0.125 in line.get_ydata() for line in lines)
