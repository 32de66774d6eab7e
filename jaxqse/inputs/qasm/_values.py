"""The classical values of OpenQASM 3, their types, and casts between them.

A value is a number, an `Unknown`, a `Qubit`, or a list of values. A number shows its type: it is a
`Word`, an `Angle`, a NumPy scalar for a narrow float, or else one of Python's own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from jaxqse._core._errors import InputError

# Takes a warning's topic and its text. Each topic is reported once.
Note = Callable[[str, str], None]

# The width of a number whose declaration gives none. The specification leaves it open.
MACHINE_WIDTH = 64
_FLOATS: dict[tuple[str, int], type] = {
    ("float", 16): np.float16,
    ("float", 32): np.float32,
    ("float", 64): float,
    ("complex", 32): np.complex64,
    ("complex", 64): complex,
}
_WRAPS = "an angle lies in [0, 2π), so this one wraps; to keep the value, declare it as a float"
NO_ANGLE_BITS = "the bits of an angle are not read; use a uint, and multiply it by a float"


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
    """An "int", a "uint" or a "bit" register, as `name` says. Bit 0 is the least significant."""

    name: str
    width: int

    def __new__(cls, value: int, name: str, width: int) -> Self:
        """Keep the lowest `width` bits of the value, in two's complement."""
        lowest = -(1 << width - 1) if name == "int" else 0
        word = super().__new__(cls, (value - lowest) % (1 << width) + lowest)
        word.name, word.width = name, width
        return word

    @property
    def pattern(self) -> int:
        """The same bits, read with no sign."""
        return self % (1 << self.width)

    def bits(self) -> list[int]:
        digits = f"{self.pattern:b}".zfill(self.width)
        return [int(digit) for digit in reversed(digits)][: self.width]


class Angle(float):
    """The angle 2π · pattern / 2^width, in [0, 2π). Beside a float, it is that many radians."""

    pattern: int
    width: int

    def __new__(cls, pattern: int, width: int, source: float = math.nan) -> Self:
        """`source` is the float that was cast. It is kept if only rounding would change it."""
        pattern %= 1 << width
        radians = math.tau * (pattern / (1 << width))
        same = abs(source - radians) <= math.ulp(radians)
        angle = super().__new__(cls, source if same else radians)
        angle.pattern, angle.width = pattern, width
        return angle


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
    if not isinstance(value, int | float | complex | np.inexact):
        raise ProgramError("a number is needed here, not a qubit or an array")
    return value


def as_list(value: Any) -> list[Any]:
    """A list as it is, and anything else as a list of one."""
    return value if isinstance(value, list) else [value]


def real(value: Any) -> float:
    if isinstance(number(value), complex | np.complex64):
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
    number(value)
    width = target.width or (1 if target.name == "bit" else MACHINE_WIDTH)
    match target.name:
        case "bool":
            return bool(value)
        case "float" | "complex":
            if (kind := _FLOATS.get((target.name, width))) is None:
                raise ProgramError(f"a {target.name} of {width} bits is not read; use 32 or 64")
            return rounded(real(value) if target.name == "float" else value, kind)
        case "angle":
            return _as_angle(value, target, note)
    if isinstance(value, Angle):
        raise ProgramError(f"an angle cannot be cast to {target.name}, as {NO_ANGLE_BITS}")
    if isinstance(value, Word) and value.width == width:  # the same bits, so nothing overflows
        return Word(value, target.name, width)
    exact = isinstance(value, int) or target.name == "bit"
    return wrapped(integer(value) if exact else int(real(value)), target.name, width, note)


def rounded(value: Any, kind: type) -> Any:
    """The nearest number of one of the floating-point types."""
    if kind in (float, complex):
        return kind(value)
    try:
        with np.errstate(over="raise"):
            return kind(value)
    except FloatingPointError:
        raise ProgramError(f"{value:.6g} overflows a narrow float; use 64 bits") from None


def wrapped(value: int, name: str, width: int, note: Note) -> Word:
    """A word, with a warning if the value does not fit."""
    if (word := Word(value, name, width)) != value:
        note("overflow", f"a number overflows {name}[{width}] and wraps; to keep it, use an int")
    return word


def wrapped_angle(pattern: int, width: int, note: Note) -> Angle:
    """An angle, with a warning if the pattern does not fit."""
    if not 0 <= pattern < 1 << width:
        note("angle", _WRAPS)
    return Angle(pattern, width)


def _as_angle(value: Any, target: Type, note: Note) -> Angle:
    """The nearest angle. A tie goes to the even pattern, as it does in `round`."""
    width = target.width or MACHINE_WIDTH
    if isinstance(value, Angle):
        return Angle(round(Fraction(value.pattern << width, 1 << value.width)), width, value)
    if isinstance(value, Word) and (value.name == "bit" or value.width == target.width):
        if value.name != "bit" or value.width != width:
            raise ProgramError(
                f"{value.name}[{value.width}] cannot be cast to angle[{width}]; cast it first to "
                f"bit[{width}] to copy its bits, or to float for radians"
            )
        return Angle(value, width)
    # A narrow float is reduced by its own rounding of 2π, so that its π is half a turn.
    turn = float(type(value)(math.tau)) if isinstance(value, np.floating) else math.tau
    radians = real(value)
    if not 0 <= radians < turn:
        note("angle", _WRAPS)
    return Angle(round(Fraction(math.fmod(radians, turn) / turn) * (1 << width)), width, radians)
