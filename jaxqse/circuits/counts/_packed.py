"""Shots as IBM's `RuntimeEncoder` saves a `BitArray`: a .npy file, compressed, in base 64."""

import base64
import io
import math
import zlib
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.lib import format as npy

from jaxqse._core._errors import InputError, LimitError
from jaxqse.inputs.frameworks._foreign import refusing

# Ten million shots of 80 bits. A small file can unpack to a thousand times its size.
MOST_UNPACKED_BYTES = 100_000_000
_SHOTS_AT_ONCE = 2**18
_DAMAGED = "its packed array of shots is truncated or damaged"


class PackedShots(NamedTuple):
    """An array (…, shots, bytes), with each shot's most significant byte first."""

    text: str

    def counts(self, bits: int) -> Counter[int]:
        """How often each value of `bits` bits occurs."""
        array = _unpacked(self.text)
        size = math.ceil(bits / 8)
        if array.ndim < 2 or array.shape[-1] != size:
            raise InputError(f"{_DAMAGED}: its shape {array.shape} is not that of {bits} bits")
        check_one_parameter_set(math.prod(array.shape[:-2]))
        shots = np.ascontiguousarray(array).view(f"V{size}").ravel()
        found: Counter[bytes] = Counter()
        for start in range(0, len(shots), _SHOTS_AT_ONCE):
            found.update(shots[start : start + _SHOTS_AT_ONCE].tolist())
        values: Counter[int] = Counter()
        for shot, count in found.items():
            values[int.from_bytes(shot, "big") % 2**bits] += count  # Qiskit ignores the padding
        return values


def check_one_parameter_set(sets: int) -> None:
    """Refuse to pool the shots of a sampler's sweep."""
    if sets > 1:
        raise InputError(
            f"the result holds {sets} sets of parameter values, each with its own U; decode one "
            "at a time, as in result[0].data[register][0]"
        )


def _unpacked(text: str) -> np.ndarray:
    """The bytes are only viewed, so a header can neither ask for memory nor have them unpickled."""
    with refusing(_DAMAGED):
        stream = zlib.decompressobj()
        data = stream.decompress(base64.b64decode(text), MOST_UNPACKED_BYTES + 1)
        if len(data) > MOST_UNPACKED_BYTES:
            raise LimitError(
                f"its shots unpack to more than the limit of {MOST_UNPACKED_BYTES // 10**6} MB; "
                "save the register's get_counts() instead"
            )
        if not stream.eof:
            raise InputError(f"{_DAMAGED}: it ends early")
        file = io.BytesIO(data)
        first = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, by_columns, dtype = read_header(file)
        if dtype != np.uint8:
            kind = "pickled objects, which are unsafe to load" if dtype.hasobject else dtype
            raise InputError(f"its array of shots holds {kind}, where a BitArray holds bytes")
        array = np.frombuffer(data, np.uint8, offset=file.tell())
        return array.reshape(shape, order="F" if by_columns else "C")
