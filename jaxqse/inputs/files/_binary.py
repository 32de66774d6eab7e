"""NumPy's .npy and .npz and MATLAB's .mat: sized from their headers, and never unpickled."""

import contextlib
import os
import struct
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
from jaxqse.inputs.frameworks._objects import densify

# The array as complex128, and the workspace of the singular value decomposition that repairs it.
_BYTES_PER_ENTRY = 112
_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")

# From MATLAB's description of its format.
_VARIABLE_CODE, _NUMBER_CODES = 14, {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS, _COMPLEX_FLAG = 5, 15, 0x800


def _check_entries(label: str, shape: tuple[int, ...]) -> None:
    """Refuse an array that would not fit in memory."""
    what = f"{label} holds an array of shape {shape}, which"
    require_memory(_BYTES_PER_ENTRY * prod(shape), what, "give a smaller one, or only its column")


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


class StoredArray:
    """The array in a .npy file or in a member of a .npz file, of which only the header is read.

    `numpy.load` would allocate whatever size a header claims, before anyone could refuse it.
    """

    def __init__(self, label: str, stream: IO[bytes]) -> None:
        self.label, self._stream = label, stream
        with _damage(label, ".npy"):
            first = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            self.shape, _, self.dtype = read_header(stream)
        self.numeric = self.dtype.kind in "biufc"

    def refuse_pickle(self) -> None:
        if self.dtype.hasobject:
            raise InputError(
                f"{self.label} is a pickled array of Python objects, which is unsafe to load; "
                "save numbers alone, as in np.asarray(U, dtype=complex)"
            )

    def read(self) -> np.ndarray:
        with _damage(self.label, ".npy"):
            self._stream.seek(0)
            array = npy.read_array(self._stream, allow_pickle=False)
            more = self._stream.read(1)
        if more:
            raise InputError(
                f"{self.label} has bytes after its array, so it is damaged or holds several "
                "arrays; save one array to a file"
            )
        return array


def stored_arrays(label: str, file: IO[bytes]) -> dict[str, StoredArray]:
    """The arrays of a .npz file, by name."""
    with _damage(label, ".npz"):
        archive = zipfile.ZipFile(file)
        names = archive.namelist()
        streams = {name[:-4]: archive.open(name) for name in names if name.endswith(".npy")}
    if names and not streams:
        excel = "xl/workbook.xml" in names
        kind = "an Excel workbook; save the sheet as CSV" if excel else "a zip archive; unpack it"
        raise InputError(f"{label} is {kind}")
    return {key: StoredArray(f"the array {key!r} in {label}", x) for key, x in streams.items()}


def read_npy(label: str, file: IO[bytes]) -> np.ndarray:
    """Read the one array of a .npy file."""
    return _numbers(StoredArray(label, file))


def read_npz(label: str, file: IO[bytes], name: str | None) -> np.ndarray:
    """Read one array of an archive, or the matrix that `scipy.sparse.save_npz` wrote."""
    arrays = stored_arrays(label, file)
    if name is None and {"format", "shape", "data"} <= arrays.keys():
        from scipy import sparse

        _check_entries(label, (sum(prod(array.shape) for array in arrays.values()),))
        file.seek(0)
        with _damage(label, ".npz"):
            matrix = sparse.load_npz(file)
        return _dense(label, matrix, ".npz")
    shapes = {key: array.shape if array.numeric else None for key, array in arrays.items()}
    return _numbers(arrays[choose(label, shapes, name)])


def _numbers(stored: StoredArray) -> np.ndarray:
    stored.refuse_pickle()
    if not stored.numeric:
        raise InputError(f"{stored.label} holds entries of type {stored.dtype}, not numbers")
    _check_entries(stored.label, stored.shape)
    return stored.read()


def read_mat(label: str, file: IO[bytes], name: str | None) -> np.ndarray:
    """Read one variable of a MATLAB file of version 4 to 7."""
    from scipy.io import loadmat

    with _damage(label, ".mat"):
        variables = _variables(file)
    shapes = {key: shape if kind.startswith(_NUMERIC) else None for key, shape, kind in variables}
    key = choose(label, shapes, name)
    if (shape := shapes[key]) is None:
        raise InputError(
            f"{label}: {key!r} is a struct, a cell or text; save the matrix as its own variable"
        )
    _check_entries(label, shape)
    with _damage(label, ".mat"):
        _check_type_codes(file)
        file.seek(0)
        array = loadmat(file, variable_names=[key])[key]
    return _dense(label, array, ".mat")


def _variables(file: IO[bytes]) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class, apart from objects such as strings and tables."""
    from scipy.io import matlab

    try:
        found = matlab.whosmat(file)
    except TypeError:  # SciPy finds no shape for an object, so ask of each variable alone
        found = []
        for _, variable in matlab.varmats_from_mat(file):
            with contextlib.suppress(TypeError):
                found += matlab.whosmat(variable)
    # MATLAB keeps the contents of its objects in a vector of bytes, which is no user's array.
    return [variable for variable in found if variable[0] != "__function_workspace__"]


def _check_type_codes(file: IO[bytes]) -> None:
    """Raise if an array's entries have a damaged type code, on which SciPy crashes the process.

    After a header, a file of version 5 to 7 is a run of elements, each a type code, a size and its
    data. A variable's data is a run of elements in turn. A compressed one is left to its checksum.
    """
    end = file.seek(0, os.SEEK_END)
    file.seek(0)
    header = file.read(128)
    if 0 in header[:4]:  # version 4
        return
    order = "<" if header.endswith(b"IM") else ">"

    def skip_element() -> int:
        code, size = struct.unpack(order + "II", file.read(8))
        if not code >> 16:  # else up to four bytes of data stand in the place of the size
            file.seek(size + -size % 8, os.SEEK_CUR)
        return code & 0xFFFF

    while file.tell() < end:
        code, size = struct.unpack(order + "II", file.read(8))
        following = file.tell() + size
        if code == _VARIABLE_CODE:
            (flags,) = struct.unpack(order + "8xI4x", file.read(16))
            if _SPARSE_CLASS <= flags & 0xFF <= _LAST_NUMERIC_CLASS:
                parts = (3 if flags & 0xFF == _SPARSE_CLASS else 1) + bool(flags & _COMPLEX_FLAG)
                _shape, _name, *codes = (skip_element() for _ in range(2 + parts))
                if not _NUMBER_CODES.issuperset(codes):
                    raise InputError("an array's entries have no known type")
        file.seek(following)


def _dense(label: str, array: np.ndarray, kind: str) -> np.ndarray:
    _check_entries(label, array.shape)
    with _damage(label, kind):
        if hasattr(array, "check_format"):  # SciPy trusts the indices of a sparse matrix
            array.check_format(full_check=True)
        return densify(label, array)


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
