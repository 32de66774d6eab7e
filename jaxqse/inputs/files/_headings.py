"""What a table's labels say of the order of its numbers."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from jaxqse.inputs._register import listed

_REAL = re.compile(r"(?i)(?<![a-z])re(?:al)?(?![a-z])")
_IMAGINARY = re.compile(r"(?i)(?<![a-z])im(?:ag|aginary)?(?![a-z])")
_NUMBERED = re.compile(r"([^0-9]*+)([0-9]{1,30})([^0-9]*+)")


def names_parts(titles: Sequence[str]) -> bool:
    """Whether a header row speaks of a real part and of an imaginary part."""
    text = " ".join(titles)
    return bool(_REAL.search(text) and _IMAGINARY.search(text))


def columns_of_parts(titles: Sequence[str]) -> list[int]:
    """The one column that a header row calls real and the one imaginary; else none."""
    real, imaginary = (
        {k for k, title in enumerate(titles) if part.search(title)} for part in (_REAL, _IMAGINARY)
    )
    return sorted(real ^ imaginary) if len(real) == len(imaginary) == 1 else []


def from_parts(titles: Sequence[str], table: np.ndarray) -> np.ndarray:
    """The vector in two columns, whose header row names the real and imaginary parts."""
    before_imaginary = _IMAGINARY.split(" ".join(titles))[0]
    real, imaginary = table.T if _REAL.search(before_imaginary) else table.T[::-1]
    return real + 1j * imaginary


def warn_of_order(label: str, what: str, titles: Sequence[str]) -> None:
    """Warn if numbered labels, such as |10> or c2, do not count up one at a time.

    They may be in another framework's bit order, or shuffled, or list only some basis states. The
    file does not say which, so the numbers stay where they are.
    """
    matches = [match for title in titles if (match := _NUMBERED.fullmatch(title))]
    if len(matches) < max(len(titles), 2) or len({(x[1], x[3]) for x in matches}) > 1:
        return
    digits = [match[2] for match in matches]
    for base in range(int(max("".join(digits))) + 1, 11):
        values = [int(text, max(base, 2)) for text in digits]
        if values in (list(range(len(values))), list(range(1, len(values) + 1))):
            return
    warnings.warn(
        f"{label} has {what} labelled {listed(titles)}, which do not count up; they are taken in "
        "the order in which they stand",
        stacklevel=2,
    )
