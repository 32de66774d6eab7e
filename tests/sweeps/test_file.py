import errno
import os
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas
import pytest

import jaxqse as qse
from jaxqse.sweeps._file import COLUMNS, HEADER, LAYOUTS
from jaxqse.sweeps._journal import Journal

VERSION_1 = Path(__file__).parent / "data" / "version1.csv"
TEXT = VERSION_1.read_text()


def exact_sweep(out, queries=(4, 8, 16), **options):
    return qse.sweep(2, queries, shots=0, out=out, **options)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "sweep.csv"


def test_pandas_reads_the_file_as_it_is():
    table = pandas.read_csv(VERSION_1)
    assert list(table) == LAYOUTS[1]
    assert table["queries"].tolist() == [4, 40, 4, 40, 15, 200, 15, 200]
    assert table["expected_infidelity"][0] == 0.125
    assert table["mean_infidelity"].isna().tolist() == [False] * 2 + [True] * 6
    for name in table:
        assert pandas.api.types.is_numeric_dtype(table[name]) == (COLUMNS[name] is not str)


def test_a_version_1_file_resumes_and_its_draws_can_be_made_again(out, assert_same_rows):
    shutil.copy(VERSION_1, out)
    options = {"shots": 2000, "seed": 7}
    assert qse.sweep(2, [4, 40], ["analytic", "unitary"], out=out, **options).resumed == 4
    amplitudes = (4, [15, 200], ["counting", "brassard"])
    resumed = qse.sweep(*amplitudes, task="amplitude", out=out, **options)
    assert (resumed.resumed, out.read_text()) == (4, TEXT)
    old = {"jaxqse_version": "0.1.0", "format_version": 1}
    fresh = qse.sweep(*amplitudes, task="amplitude", **options)
    assert_same_rows([row | old for row in fresh.rows], resumed.rows)


def test_a_file_cut_at_any_byte_resumes_to_the_same_bytes(out, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    source = tmp_path / 'ψ, "new".npy'
    np.save(source, np.eye(2))
    exact_sweep(out, [4, 8], source=source)
    whole = out.read_bytes()
    for size in range(len(whole) + 1):
        out.write_bytes(whole[:size])
        result = exact_sweep(out, [4, 8], source=source)
        assert out.read_bytes() == whole, size
        assert result.resumed == max(whole[: size + 1].count(b"\n") - 1, 0)


def test_zeros_left_by_a_power_cut_are_dropped(out):
    exact_sweep(out)
    whole = out.read_bytes()
    out.write_bytes(whole[:-30] + bytes(30))
    assert (exact_sweep(out).resumed, out.read_bytes()) == (2, whole)


def test_reading_skips_an_unfinished_line_with_a_warning(out):
    out.write_text(TEXT[:-3])
    with pytest.warns(UserWarning, match="unfinished last line"):
        assert qse.read_sweep(out) == qse.read_sweep(VERSION_1)[:-1]


def test_other_settings_add_rows_and_never_stand_in_for_them(out, tmp_path):
    source = tmp_path / "state.npy"
    base = {"task": "amplitude", "methods": "counting", "shots": 0, "out": out}
    given = {"source": source, "projector": "0"}
    np.save(source, [0.6, 0.8])
    changes = [{}, {"seed": 1}, {"shots": 1000}, {"precision": "float32"}, {"amplitude": 1}, given]
    for change in changes:
        before = out.read_bytes() if out.exists() else b""
        assert [qse.sweep(2, 4, **base | change).resumed for _ in range(2)] == [0, 1]
        assert out.read_bytes().startswith(before)
    np.save(source, [0.8, 0.6])
    assert qse.sweep(2, 4, **base | given).resumed == 0
    assert [row["amplitude"] for row in qse.read_sweep(out)][-3:] == [1, 0.6, 0.8]


RESAVED = {
    "index": lambda table: table.to_csv().encode(),
    "Excel": lambda table: table.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig"),
    "semicolons": lambda table: table.to_csv(index=False, sep=";", decimal=",").encode(),
    "UTF-16": lambda table: table.to_csv(index=False, sep="\t").encode("utf-16"),
    "quoted": lambda table: table.to_csv(index=False, quoting=1, na_rep="NA").encode(),
    "reordered": lambda table: table.iloc[:, ::-1].assign(note="x").to_csv(index=False).encode(),
    "title": lambda table: b"My run\n\n" + table.to_csv(index=False).encode() + b",,,\n",
}


@pytest.mark.parametrize("save", RESAVED.values(), ids=RESAVED)
def test_a_file_saved_in_another_layout_is_read_but_not_added_to(save, out):
    data = save(pandas.read_csv(VERSION_1, engine="python"))
    out.write_bytes(data)
    assert qse.read_sweep(out) == qse.read_sweep(VERSION_1)
    with pytest.raises(ValueError, match="another program has changed"):
        exact_sweep(out)
    assert out.read_bytes() == data


def test_a_file_that_pandas_saved_in_our_layout_resumes(out):
    pandas.read_csv(VERSION_1).to_csv(out, index=False, lineterminator="\n")
    result = qse.sweep(4, [15, 16], "counting", task="amplitude", shots=2000, seed=7, out=out)
    assert (result.resumed, len(qse.read_sweep(out))) == (1, 9)


def test_files_joined_end_to_end_are_read(out):
    out.write_text(TEXT * 2)
    assert qse.read_sweep(out) == qse.read_sweep(VERSION_1) * 2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"name,age\nAda,36", "not a jaxqse sweep file"),
        (bytes(range(256)), "not a jaxqse sweep file"),
        (b"format_version,size\n3,5\n", "newer, so upgrade"),
        (b"format_version,size\n1,5\n", "column task is missing"),
        (b"format_version,size\n", "column task is missing"),
        (TEXT.replace("\n1,", "\n3,").encode(), "newer, so upgrade"),
        (TEXT.replace("\n1,", "\n2,").encode(), "column noise is missing"),
        (TEXT.replace("0.125", "abc").encode(), "line 2: expected_infidelity is 'abc'"),
        (TEXT.replace("0.125", "125").encode(), "not a number from 0 to 1"),
        (TEXT.replace("0.125", "0,125").encode(), "line 2: it has 25 cells"),
        (TEXT.replace(",40,40,", ",,40,").encode(), "line 3: queries is empty"),
        (TEXT.replace("analytic,forward,,2,", "analytic,forward,,0,").encode(), "d is 0"),
        (TEXT.replace(",2000,", ",2.000,").encode(), "thousands separators"),
        (TEXT.encode() + b"my notes", "line 10: it has 1 cells"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_foreign_or_damaged_file_is_refused_and_left_alone(data, message, out):
    out.write_bytes(data)
    for use in (exact_sweep, qse.read_sweep):
        with pytest.raises(ValueError, match=message):
            use(out)
    assert out.read_bytes() == data


def test_a_second_sweep_on_one_file_is_refused(out):
    with closing(Journal(out)), pytest.raises(ValueError, match="another process is writing"):
        exact_sweep(out)
    assert out.read_bytes() == HEADER
    assert len(exact_sweep(out).rows) == 3


def test_without_locks_a_second_writer_is_still_noticed(out, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    with pytest.warns(UserWarning, match="cannot lock"), closing(Journal(out)) as first:  # noqa: PT031
        rows = exact_sweep(out).rows
        with pytest.raises(ValueError, match="changed during the sweep"):
            first.append(rows[0])
    assert qse.read_sweep(out) == rows


def test_a_file_replaced_during_a_sweep_stops_it(out):
    with closing(Journal(out)) as journal:
        out.unlink()
        out.write_bytes(HEADER)
        with pytest.raises(ValueError, match="moved or changed"):
            journal.append(qse.read_sweep(VERSION_1)[0])


@pytest.mark.parametrize(("room", "lines"), [(10, 0), (len(HEADER) + 150, 2)])
def test_a_full_disk_leaves_whole_rows_and_the_sweep_resumes(room, lines, out, tmp_path):
    resource = pytest.importorskip("resource")
    exact_sweep(tmp_path / "unbroken.csv")
    whole = (tmp_path / "unbroken.csv").read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="finished rows are safe") as caught:
            exact_sweep(out)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.filename == str(out)
    assert out.read_bytes() == b"".join(whole.splitlines(keepends=True)[:lines])
    exact_sweep(out)
    assert out.read_bytes() == whole
