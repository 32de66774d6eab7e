"""Opening a file or standard input, and telling its format from its contents."""

import codecs
import io
import json
import os
import re
import stat
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse.inputs._circuit import Circuit
from jaxqse.inputs.files._binary import read_mat, read_npy, read_npz, refuse_name
from jaxqse.inputs.files._json import read_json
from jaxqse.inputs.files._text import read_text
from jaxqse.inputs.qasm._versions import is_qasm, read_qasm

# Text is held as bytes, as lines, and as one Python string for each cell.
BYTES_PER_CHARACTER = 32
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNREADABLE = {
    b"MATLAB 7.3": "a MATLAB v7.3 (HDF5) file; save it again with save(file, 'U', '-v7')",
    b"\x89HDF": "an HDF5 file; save the matrix as .npy, or from MATLAB or Octave with -v7",
    b"Octave-1-": "in Octave's own binary format; save it again with -v7",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"QISKIT": "a QPY file; load it with qiskit.qpy.load and pass the circuit, or export OpenQASM",
    **{
        bytes([0x80, protocol]): "a pickle, which is unsafe to load; save the array with np.save"
        for protocol in range(2, 6)
    },
}
_CONTROL = [chr(code) for code in (*range(0x09), *range(0x0E, 0x20), 0x7F)]
_LOOKALIKES = {
    "-": "\u2212\u2010\u2011\u2012\u2013\u2014\uff0d",
    " ": "\u00a0\u2007\u2009\u202f\u3000\x0b\x0c",
    '"': "\u201c\u201d",
    "": "\ufeff\u200b\u200e\u200f",
}


def label_of(path: str | os.PathLike[str]) -> str:
    """What messages call the file."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(
            f"path must be a file name, got an object of type {type(path).__name__}"
        )
    if "\0" in os.fsdecode(path):
        raise InputError("path holds a null character, so it is no file name; give the file's name")
    return "standard input" if path == "-" else os.fspath(path)


def read_file(
    path: str | os.PathLike[str], name: str | None = None, *, pairs: bool = True
) -> np.ndarray | Circuit:
    """Return the array or circuit in a file, unchecked. `pairs` is as in `read_json`."""
    label = label_of(path)
    if not isinstance(name, str | None):
        raise InputTypeError(f"name must be the name of an array, got {type(name).__name__}")
    with ExitStack() as stack:
        file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        if path == "-" or not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            file = _drain(label, file)
        return _read(label, file, Path(path), name, pairs)


def _drain(label: str, stream: IO[bytes]) -> io.BytesIO:
    """Copy a pipe, which has no size to check first, up to the limit on text."""
    copy = io.BytesIO()
    while chunk := stream.read(2**20):
        copy.write(chunk)
        _check_size(label, copy.tell())
    return copy


def _check_size(label: str, size: int) -> None:
    what = f"reading {size / 1e6:,.0f} MB from {label}"
    require_memory(size * BYTES_PER_CHARACTER, what, "give the array as a .npy file")


def _read(
    label: str, file: IO[bytes], path: Path, name: str | None, pairs: bool
) -> np.ndarray | Circuit:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    head = file.read(128)
    file.seek(0)
    suffix = path.suffix.lower()
    if not size:
        raise InputError(f"{label} is empty")
    for magic, what in _UNREADABLE.items():
        if head.startswith(magic):
            raise InputError(f"{label} is {what}")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(label, file, name)
    version_4 = suffix == ".mat" and b"\0\0" in head[:4]
    if version_4 or head.startswith(b"MATLAB 5") or head[124:] in (b"\0\1IM", b"\1\0MI"):
        return read_mat(label, file, name)
    if b"\x93NUMPY".startswith(head[:6]):
        refuse_name(label, name)
        return read_npy(label, file, size)
    _check_size(label, size)
    text = decode(label, file.read())
    if suffix in (".qasm", ".qasm2", ".qasm3") or is_qasm(text):
        refuse_name(label, name)
        return read_qasm(label, text, path.parent)
    if suffix == ".json" or re.match(r"\s*+[\[{]", text):
        try:
            return read_json(label, text, name, pairs=pairs)
        except json.JSONDecodeError as error:
            if suffix == ".json" or re.match(r'\s*+\{\s*+"', text):
                cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
                cause = "the file is truncated" if cut else "this is not valid JSON"
                line = min(error.lineno, text.rstrip().count("\n") + 1)
                raise InputError(f"{label}, line {line}: {cause} ({error.msg})") from None
    return read_text(label, text, name)


def decode(label: str, data: bytes) -> str:
    """Return text with plain line ends, spaces and minus signs, whatever its encoding."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:256:2].count(0), data[1:256:2].count(0)
    # In UTF-16 with no mark, nearly every other byte is zero.
    if encoding is None and min(even, odd) == 0 and 4 * max(even, odd) > len(data[:256]):
        encoding = "utf-16-le" if odd else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(
                f"{label} is binary, or is truncated {encoding.upper()} text"
            ) from None
        # Numbers are ASCII in every code page, so a wrong guess can garble only titles.
        text = data.decode("cp1252", errors="replace")
    text = re.sub(r"\r+\n?", "\n", text.rstrip("\x1a")) if "\r" in text else text.rstrip("\x1a")
    if controls := [place for place in map(text.find, _CONTROL) if place >= 0]:
        line, byte = text.count("\n", 0, min(controls)) + 1, ord(text[min(controls)])
        raise InputError(
            f"{label} is binary (line {line} has the byte {byte:#04x}), and is not a "
            ".npy, .npz or .mat file"
        )
    for plain, characters in _LOOKALIKES.items():
        for character in characters:
            text = text.replace(character, plain)
    if "```" in text:  # pasted with its Markdown fence
        text = re.sub(r"(?m)^```.*", "", text)
    if not text or text.isspace():
        raise InputError(f"{label} is empty")
    return text


def square_or_vector(label: str, array: np.ndarray) -> np.ndarray:
    """Return a file's array as a finite complex (d, d) or (d,), with d ≥ 2."""
    shape, array = array.shape, array.squeeze()
    if array.size < 2:
        raise InputError(f"{label} holds {array.size or 'no'} number, but d must be at least 2")
    if array.ndim > 2:
        raise InputError(f"{label} holds an array of shape {shape}; give one matrix or one vector")
    if array.ndim == 2 and len(array) != array.shape[1]:
        rows, columns = array.shape
        hint = (
            "the file may be truncated" if rows < columns else "give a d × d matrix or one vector"
        )
        if not array.imag.any() and columns in (2, 2 * rows):
            hint += ". If columns hold real and imaginary parts, write each pair as 1+2i"
        raise InputError(f"{label} is not square: it has {rows} rows of {columns} entries; {hint}")
    if not (finite := np.isfinite(array)).all():
        index = tuple(np.argwhere(~finite)[0].tolist())
        raise InputError(f"{label} is not finite: entry {list(index)} is {array[index]}")
    if np.abs(array.real).max() > np.float64(1e100) or np.abs(array.imag).max() > np.float64(1e100):
        raise InputError(f"{label} has an entry above 1e100, so it is not unitary or a state")
    return np.ascontiguousarray(array, complex)
