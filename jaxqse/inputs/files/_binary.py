"""NumPy's .npy and .npz and MATLAB's .mat: sized from their headers, and never unpickled."""

import contextlib
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from math import prod
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxqse._core._errors import InputError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._register import listed
from jaxqse.inputs.files import _matlab
from jaxqse.inputs.frameworks._objects import densify

# The array as complex128, and the workspace of the singular value decomposition that repairs it.
BYTES_PER_ENTRY = 112
_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")


def check_entries(label: str, shape: tuple[int, ...]) -> None:
    """Refuse an array that would not fit in memory."""
    what = f"{label} holds an array of shape {shape}, which"
    require_memory(BYTES_PER_ENTRY * prod(shape), what, "give a smaller one, or only its column")


def choose(label: str, shapes: Mapping[str, tuple[int, ...] | None], name: str | None) -> str:
    """Return `name`, or the only variable that could be a unitary or a state.

    A variable that holds something other than numbers has the shape None.
    """
    if name is not None:
        if name not in shapes:
            raise InputError(f"{label} has no array named {name!r}; it has {_listed(shapes)}")
        return name
    candidates = {key: shape for key, shape in shapes.items() if _could_be_source(shape)}
    if len(candidates) > 1:
        raise InputError(
            f"{label} holds several candidates, {_listed(candidates)}; "
            "choose one with --name (name= in Python)"
        )
    if not candidates and len(shapes) != 1:
        raise InputError(f"{label} holds no square matrix or vector; it has {_listed(shapes)}")
    return next(iter(candidates or shapes))


def refuse_name(label: str, name: str | None) -> None:
    """Raise if an array was asked for by name, from a file that names none."""
    if name is not None:
        raise InputError(
            f"{label} holds no named arrays, so it has no {name!r}; leave the name out"
        )


def read_npy(label: str, file: IO[bytes], size: int) -> np.ndarray:
    """Read one array from a stream of `size` bytes."""
    shape, dtype = _npy_header(label, file)
    if dtype.hasobject:
        raise InputError(
            f"{label} is a pickled array of Python objects, which is unsafe to load; "
            "save it as np.asarray(U, dtype=complex)"
        )
    if dtype.kind not in "biufc":
        raise InputError(f"{label} holds entries of type {dtype}, not numbers")
    check_entries(label, shape)
    needed, present = prod(shape) * dtype.itemsize, size - file.tell()
    if present < needed:
        raise InputError(f"{label} is truncated: it has {present:,} of {needed:,} bytes of data")
    if present > needed:
        raise InputError(
            f"{label} has {present - needed:,} bytes after its array, so it is damaged or holds "
            "several arrays; save one array to a file"
        )
    file.seek(0)
    with _damage(label, ".npy"):
        return npy.read_array(file, allow_pickle=False)


def read_npz(label: str, file: IO[bytes], name: str | None) -> np.ndarray:
    """Read one array of an archive, or the matrix that `scipy.sparse.save_npz` wrote."""
    with _damage(label, ".npz"):
        archive = zipfile.ZipFile(file)
    members = {x.filename[:-4]: x for x in archive.infolist() if x.filename.endswith(".npy")}
    if not members and archive.namelist():
        excel = "xl/workbook.xml" in archive.namelist()
        kind = "an Excel workbook; save the sheet as CSV" if excel else "a zip archive; unpack it"
        raise InputError(f"{label} is {kind}")

    def member(key: str) -> IO[bytes]:
        with _damage(label, ".npz"):
            return archive.open(members[key])

    headers = {key: _npy_header(label, member(key)) for key in members}
    if name is None and {"format", "shape", "data"} <= members.keys():
        from scipy import sparse

        check_entries(label, (sum(prod(shape) for shape, _ in headers.values()),))
        file.seek(0)
        with _damage(label, ".npz"):
            matrix = sparse.load_npz(file)
        return _dense(label, matrix, ".npz")
    shapes = {k: shape if dtype.kind in "biufc" else None for k, (shape, dtype) in headers.items()}
    key = choose(label, shapes, name)
    return read_npy(f"{label} (array {key!r})", member(key), members[key].file_size)


def read_mat(label: str, file: IO[bytes], name: str | None) -> np.ndarray:
    """Read one variable of a MATLAB file of version 4 to 7."""
    from scipy import io

    with _damage(label, ".mat"):
        variables = _matlab.variables(file)
    shapes = {key: shape if kind.startswith(_NUMERIC) else None for key, shape, kind in variables}
    key = choose(label, shapes, name)
    if (shape := shapes[key]) is None:
        raise InputError(
            f"{label}: {key!r} is a struct, a cell, text or an object; save the matrix as its "
            "own variable"
        )
    check_entries(label, shape)
    with _damage(label, ".mat"):
        _matlab.check_codes(file)
        file.seek(0)
        array = io.loadmat(file, variable_names=[key])[key]
    return _dense(label, array, ".mat")


def _dense(label: str, array: np.ndarray, kind: str) -> np.ndarray:
    check_entries(label, array.shape)
    with _damage(label, kind):
        if hasattr(array, "check_format"):  # SciPy trusts the indices of a sparse matrix
            array.check_format(full_check=True)
        return densify(label, array)


def _npy_header(label: str, file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    with _damage(label, ".npy"):
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


@contextlib.contextmanager
def _damage(label: str, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a broken file, which has no common class, into one line."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        detail = " ".join(str(error).split())[:80] or type(error).__name__
        raise InputError(
            f"{label} is truncated or damaged: not a whole {kind} file ({detail})"
        ) from None


def _could_be_source(shape: tuple[int, ...] | None) -> bool:
    sizes = [size for size in shape or () if size != 1]
    return 0 not in sizes and (len(sizes) == 1 or (len(sizes) == 2 and sizes[0] == sizes[1]))


def _listed(shapes: Mapping[str, tuple[int, ...] | None]) -> str:
    items = [
        f"{key!r} ({'not numbers' if shape is None else ' × '.join(map(str, shape)) or 'scalar'})"
        for key, shape in shapes.items()
    ]
    return listed(items) or "nothing"
