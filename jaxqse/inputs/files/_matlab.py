"""What SciPy's reader of MATLAB's files leaves out: objects' names, and a check of type codes.

After a header, a file of version 5 to 7 is a run of elements, each a type code, a size and its
data. A variable is an element, perhaps compressed, whose data is a run of elements in turn.
"""

import io
import struct
import zlib
from typing import IO

from jaxqse._core._errors import InputError

_HEADER_BYTES = 128
_VARIABLE, _COMPRESSED = 14, 15
_NUMBER_CODES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS, _COMPLEX_FLAG = 5, 15, 0x800
# Enough of a variable to hold its flags and the longest name that MATLAB allows.
_START_BYTES = 4096


def variables(file: IO[bytes]) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class."""
    from scipy.io import matlab

    try:
        found = matlab.whosmat(file)
    except TypeError:
        # SciPy finds no shape for a string, a table or another object, so ask of each variable.
        found = [_variable(piece) for _, piece in matlab.varmats_from_mat(file)]
    # MATLAB keeps the contents of its objects in a vector of bytes, which is no user's array.
    return [variable for variable in found if variable[0] != "__function_workspace__"]


def check_codes(file: IO[bytes]) -> None:
    """Raise if an array's entries have a damaged type code, on which SciPy crashes the process.

    A compressed variable is left to its checksum.
    """
    end, order = file.seek(0, io.SEEK_END), _byte_order(file)
    while order and file.tell() < end:
        code, size = struct.unpack(order + "II", file.read(8))
        following = file.tell() + size
        if code == _VARIABLE:
            (flags,) = struct.unpack(order + "8xI4x", file.read(16))
            if _SPARSE_CLASS <= flags & 0xFF <= _LAST_NUMERIC_CLASS:
                parts = (3 if flags & 0xFF == _SPARSE_CLASS else 1) + bool(flags & _COMPLEX_FLAG)
                _shape, _name, *codes = (_skip(file, order)[0] for _ in range(2 + parts))
                if not _NUMBER_CODES.issuperset(codes):
                    raise InputError("an array's entries have no known type")
        file.seek(following)


def _variable(piece: IO[bytes]) -> tuple[str, tuple[int, ...], str]:
    from scipy.io import matlab

    try:
        return matlab.whosmat(piece)[0]
    except TypeError:
        order = _byte_order(piece)
    (code,), start = struct.unpack(order + "I4x", piece.read(8)), piece.read(_START_BYTES)
    if code == _COMPRESSED:
        start = zlib.decompressobj().decompress(start, _START_BYTES)[8:]
    elements = io.BytesIO(start)
    _skip(elements, order)  # an object has flags, and then its name
    return start[_skip(elements, order)[1]].decode("latin-1"), (), "object"


def _byte_order(file: IO[bytes]) -> str:
    """Read the header, for `struct`'s sign of the byte order. Version 4 has none."""
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    return "" if 0 in header[:4] else "<" if header.endswith(b"IM") else ">"


def _skip(file: IO[bytes], order: str) -> tuple[int, slice]:
    """Pass over one element, and return its type code and where its data is."""
    code, size = struct.unpack(order + "II", file.read(8))
    here = file.tell()
    if small_size := code >> 16:  # up to four bytes of data stand in the place of the size
        return code & 0xFFFF, slice(here - 4, here - 4 + small_size)
    file.seek(here + size + -size % 8)
    return code, slice(here, here + size)
