"""Turning a file's bytes into text, which happens here and nowhere else."""

import json
import re

from jaxqse._core._errors import InputError

UNDECODED = "\ufffd"  # what `decode` leaves of a byte that it cannot read

# How some files that are not text start, and what they then are.
_NOT_TEXT = {
    b"MATLAB 7.3": "a MATLAB v7.3 (HDF5) file; save it again with save(file, 'U', '-v7')",
    b"\x89HDF": "an HDF5 file; save the matrix as .npy, or from MATLAB or Octave with -v7",
    b"Octave-1-": "in Octave's own binary format; save it again with -v7",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"PK\x03\x04": "a zip archive; unpack it first",
    b"\x93NUMPY": "a NumPy array, and JSON is needed here; save counts with json.dump",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"QISKIT": "a QPY file; load it with qiskit.qpy.load and pass the circuit, or export OpenQASM",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which is unsafe to load; save an array with np.save, and counts with json.dump",
    ),
}
_CONTROL = [chr(code) for code in (*range(0x09), *range(0x0E, 0x20), 0x7F)]
_LOOKALIKES = {
    "-": "\u2212\u2010\u2011\u2012\u2013\u2014\uff0d",
    " ": "\u00a0\u2007\u2009\u202f\u3000\x0b\x0c",
    '"': "\u201c\u201d",
    "": "\ufeff\u200b\u200e\u200f",
}


def decode(data: bytes) -> str:
    """The text in UTF-8, UTF-16 or UTF-32, told apart by a byte-order mark or by their zero bytes.

    Of a Windows code page this gives the ASCII, in which numbers are written, and `UNDECODED` for
    the rest. A statistical detector would recover those letters, but takes some tables of numbers
    in valid UTF-8 for a code page.
    """
    return data.decode(json.detect_encoding(data), errors="replace")


def refuse_known_binary(label: str, start: bytes) -> None:
    """Say what to save instead, if a file's first bytes show that it is not text."""
    for mark, what in _NOT_TEXT.items():
        if start.startswith(mark):
            raise InputError(f"{label} is {what}")


def plain_text(label: str, data: bytes) -> str:
    """Decoded text with plain line ends, spaces, quotes and minus signs."""
    text = decode(data).rstrip("\x1a")  # which ends a file of DOS
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text)
    if controls := [place for place in map(text.find, _CONTROL) if place >= 0]:
        line, byte = text.count("\n", 0, min(controls)) + 1, ord(text[min(controls)])
        raise InputError(
            f"{label} is binary (line {line} has the byte {byte:#04x}), and of no kind that is "
            "read here; if it is text, save it as UTF-8"
        )
    for plain, characters in _LOOKALIKES.items():
        for character in characters:
            text = text.replace(character, plain)
    if "```" in text:  # pasted with its Markdown fence
        text = re.sub(r"(?m)^```.*", "", text)
    if not text or text.isspace():
        raise InputError(f"{label} is empty")
    return text
