import gzip
import io
import pickle
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxqse as qse
from jaxqse.inputs._load import read_source


def written(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def header_only(shape):
    header = {"descr": "<c16", "fortran_order": False, "shape": shape}
    return written(np.lib.format.write_array_header_1_0, header)


def zipped(name, data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(name, data)
    return file.getvalue()


WRITERS = {
    "c.npy": lambda U: written(np.save, U),
    "fortran.NPY": lambda U: written(np.save, np.asfortranarray(U)),
    "big-endian.npy": lambda U: written(np.save, U.astype(">c16")),
    "one.npz": lambda U: written(np.savez, U),
    "with-notes.NPZ": lambda U: written(np.savez_compressed, U=U, n=3, note="x", extra={"a": 1}),
    "sparse.npz": lambda U: written(scipy.sparse.save_npz, scipy.sparse.csc_array(U)),
    "v4.mat": lambda U: written(scipy.io.savemat, {"U": U}, format="4"),
    "v7.MAT": lambda U: written(scipy.io.savemat, {"U": U, "n": 3, "s": "ab"}, do_compression=True),
    "sparse.mat": lambda U: written(scipy.io.savemat, {"U": scipy.sparse.csc_array(U)}),
    "npy-misnamed.csv": lambda U: written(np.save, U),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_binary_form_gives_the_same_bits(read, U, name):
    assert_array_equal(read(WRITERS[name](U), name), U)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "v7.MAT"])
def test_a_file_cut_anywhere_is_refused_as_truncated(read, U, name):
    data = WRITERS[name](U)
    for size in range(20, len(data) - 8, 11):
        with pytest.raises(ValueError, match=f"{name}.* is truncated"):
            read(data[:size], name)


@pytest.mark.parametrize("shape", [(4,), (4, 1), (1, 4)])
def test_a_state_may_be_a_row_or_a_column(read, U, shape):
    assert_array_equal(read(written(np.save, U[0].reshape(shape)), ".npy"), U[0])


def test_single_precision_is_repaired_to_double(read, U):
    found = read(written(np.save, U.astype(np.complex64)), ".npy", warns="nearest unitary")
    assert_allclose(found, U, atol=1e-7)
    assert_allclose(found.conj().T @ found, np.eye(4), atol=1e-14)


@pytest.mark.parametrize("save", [lambda f, x: np.savez(f, **x), scipy.io.savemat])
def test_several_candidates_need_a_name(read, U, save):
    data = written(save, {"U": U, "psi": U[0]})
    with pytest.raises(ValueError, match=r"several candidates, 'U' \(4 × 4\), 'psi'.*name"):
        read(data)
    with pytest.raises(ValueError, match="no array named 'V'"):
        read(data, name="V")
    assert_array_equal(read(data, name="psi"), U[0])


class Marker:
    """Unpickling this makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("save", [np.save, np.savez, lambda file, x: pickle.dump(x, file)])
def test_a_pickle_is_refused_and_never_run(read, tmp_path, save):
    with pytest.raises(ValueError, match="pickle"):
        read(written(save, np.array([Marker(tmp_path / "ran"), 1])), ".npy")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (header_only((10**6, 10**6)), r"shape \(1000000, 1000000\).*past the limit of 8 GB"),
        (zipped("U.npy", header_only((10**10,))), "past the limit of 8 GB"),
        (written(np.save, np.eye(2)) * 2, "several arrays"),
        (written(np.save, np.ones((3, 2, 2))), r"shape \(3, 2, 2\); give one matrix"),
        (written(np.save, np.array(["1", "0"])), "not numbers"),
        (written(np.save, [[1, 0], [0, np.inf]]), r"not finite: entry \[1, 1\] is inf"),
        (written(np.save, np.eye(4) / 4), "is a density matrix"),
        (written(scipy.io.savemat, {"s": {"U": np.eye(2)}}), "is a struct"),
        (b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF", r"v7\.3.*'-v7'"),
        (zipped("xl/workbook.xml", b""), "Excel workbook; save the sheet as CSV"),
        (gzip.compress(b"1 0"), "gzip"),
        (b"\x89PNG\r\n\x1a\n\0\0", "is binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_are_named(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data, ".npy")


def test_a_mat_file_is_sized_from_its_header(read, monkeypatch):
    data = written(scipy.io.savemat, {"U": np.eye(100)})
    monkeypatch.setenv("JAXQSE_MEMORY_GB", "0.001")
    with pytest.raises(ValueError, match="past the limit"):
        read(data[:400], ".mat")


def test_a_missing_file_is_the_usual_error(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.npy"):
        qse.load(tmp_path / "absent.npy")


@pytest.mark.parametrize("name", ["c.npy", "one.npz", "v7.MAT"])
def test_standard_input_needs_no_extension(monkeypatch, U, name):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(WRITERS[name](U))))
    assert_array_equal(qse.load("-"), U)


def test_a_source_gives_the_chosen_column_and_moves_it_last(tmp_path, U):
    np.save(tmp_path / "U.npy", U)
    source = read_source(tmp_path / "U.npy")
    assert (source.kind, source.d, source.qubit_order) == ("matrix", 4, None)
    assert_array_equal(source.state(), U[:, 3])
    assert_array_equal(source.state(1), U[:, 1])
    assert_array_equal(source.unitary(), U)
    assert_array_equal(source.unitary(1), U[:, [0, 2, 3, 1]])
    assert source.describe().startswith("the last column (3) of the 4 × 4 unitary")
    assert source.describe(-3).startswith("column 1 of")
    with pytest.raises(ValueError, match="column 4 does not exist"):
        source.state(4)


def test_a_bare_state_has_no_unitary_and_no_columns(tmp_path, U):
    np.save(tmp_path / "psi.npy", U[0])
    source = read_source(tmp_path / "psi.npy")
    assert (source.kind, source.unitary()) == ("state", None)
    with pytest.raises(ValueError, match="no column 0"):
        source.state(0)


STRING_MAT = Path(__file__).parent / "cases" / "string.mat"


def test_a_workspace_may_also_hold_matlab_objects(read):
    content = STRING_MAT.read_bytes()
    header, matrix, string = content[:128], content[128:256], content[256:]
    table = string.replace(b"string", b"table\0").replace(b"note", b"rows")
    # MATLAB ends such a file with the objects' contents, as a vector of bytes with no name.
    saved = written(scipy.io.savemat, {"x": np.arange(16, dtype=np.uint8)})
    nameless = saved[128:].replace(b"\1\0\1\0x\0\0\0", b"\1" + 7 * b"\0")
    for workspace in (content, header + table + string + matrix + nameless):
        assert_array_equal(read(workspace, ".mat"), [[0, 1j], [1, 0]])
    packed = zlib.compress(string)
    for note in (string, struct.pack("<II", 15, len(packed)) + packed):
        with pytest.raises(ValueError, match="no array named 'note'; it has 'U'"):
            read(header + matrix + note, ".mat", name="note")
    with pytest.raises(ValueError, match="truncated or damaged"):
        read(header + string + matrix[:-8], ".mat")


def test_a_damaged_type_code_is_refused_before_scipy_crashes_on_it(read):
    content = bytearray(STRING_MAT.read_bytes())
    content[176] = 128  # the type of U's real parts
    with pytest.raises(ValueError, match=r"damaged.*no known type"):
        read(content, ".mat")


def test_octaves_text_may_also_hold_a_string(read):
    note = "# name: note\n# type: string\n# elements: 1\n# length: 3\n1 2\n\n\n"
    matrix = "# name: U\n# type: matrix\n# rows: 2\n# columns: 2\n 0 1\n -1 0\n\n\n"
    for text in (note + matrix, matrix + note):
        assert_array_equal(read("# Created by Octave\n" + text), [[0, 1], [-1, 0]])
