"""The classical values of OpenQASM 3, their types, and casts between them.

A value is a Python number, a `Word`, an `Angle`, an `Unknown`, a `Qubit`, or a list of values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from jaxqse._core._errors import InputError

# Takes a warning's topic and its text. Each topic is reported once.
Note = Callable[[str, str], None]

# The width of an integer whose declaration gives none. The specification leaves it open.
_MACHINE_WIDTH = 64


class ProgramError(InputError):
    """A fault in the statement being run. The reader adds the file's name and the line."""


@dataclass(frozen=True)
class Qubit:
    index: int


@dataclass(frozen=True)
class Unknown:
    """A value that the text does not fix. It is harmless until a gate or a branch needs it."""

    source: str


MEASURED = Unknown("a mid-circuit measurement")
DURATION = Unknown("a duration")


class Word(int):
    """An integer of a known width, whose bits can be indexed. Bit 0 is the least significant."""

    width: int

    def __new__(cls, value: int, width: int) -> Self:
        word = super().__new__(cls, value)
        word.width = width
        return word

    def bits(self) -> list[int]:
        digits = f"{self % (1 << self.width):b}".zfill(self.width)
        return [int(digit) for digit in reversed(digits)][: self.width]


class Angle(float):
    """A number in [0, 2π). With a width, it is a multiple of 2π/2^width."""

    width: int | None = None


class Type(NamedTuple):
    """A keyword such as "uint", its width in bits, and the lengths of an array's axes."""

    name: str
    width: int | None = None
    shape: tuple[int, ...] = ()

    @property
    def element(self) -> "Type":
        return self._replace(shape=self.shape[1:])


def number(value: Any) -> Any:
    """Return the value if it is one definite number."""
    if isinstance(value, Unknown):
        raise ProgramError(f"this depends on {value.source}, so the circuit is not a fixed unitary")
    if not isinstance(value, int | float | complex):
        raise ProgramError("a number is needed here, not a qubit or an array")
    return value


def real(value: Any) -> float:
    if isinstance(number(value), complex):
        raise ProgramError(f"a real number is needed here, not {value}; use real() or imag()")
    if not math.isfinite(value):
        raise ProgramError(f"a number is not finite ({value})")
    return float(value)


def integer(value: Any) -> int:
    if not isinstance(value, int) and not real(value).is_integer():
        raise ProgramError(f"an integer is needed here, not {value}")
    return int(value)


def cast(value: Any, target: Type, note: Note) -> Any:
    """The value that a variable of the target type holds once it is given `value`."""
    if target.shape:
        if isinstance(value, Unknown):
            value = [value] * target.shape[0]
        if not isinstance(value, list) or len(value) != target.shape[0]:
            raise ProgramError(f"an array of {target.shape[0]} entries is needed here")
        return [cast(entry, target.element, note) for entry in value]
    if target.name in ("duration", "stretch"):
        return DURATION
    if isinstance(value, Unknown):
        return value
    match target.name:
        case "bool":
            return bool(number(value))
        case "complex":
            return complex(number(value))
        case "float":
            return real(value)
        case "angle":
            return as_angle(value, target.width, note)
    return _word(value, target, note)


def _word(value: Any, target: Type, note: Note) -> Word:
    if isinstance(value, Angle):
        raise ProgramError(f"an angle cannot be read as {target.name}; declare it as a float")
    width = target.width or (1 if target.name == "bit" else _MACHINE_WIDTH)
    whole = int(value if isinstance(value, int) else real(value))
    lowest = -(1 << width - 1) if target.name == "int" else 0
    wrapped = (whole - lowest) % (1 << width) + lowest
    same_bits = isinstance(value, Word) and value.width == width
    if wrapped != whole and not same_bits:
        note("overflow", f"a number overflows {target.name}[{width}] and wraps; use a wider type")
    return Word(wrapped, width)


def as_angle(value: Any, width: int | None, note: Note) -> Angle:
    if isinstance(value, Word) and value.width == width:
        value = math.tau * value / 2**width
    radians = real(value) % math.tau
    if radians != value:
        note(
            "angle",
            f"an angle lies in [0, 2π), so {value:.6g} becomes {radians:.6g}; to keep the value, "
            "declare it as a float",
        )
    if width:
        radians = math.tau * (round(radians / math.tau * 2**width) % 2**width) / 2**width
    angle = Angle(radians)
    angle.width = width
    return angle
