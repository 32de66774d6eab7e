"""The classical values of OpenQASM 3: their types and casts, then their operators and functions.

A value is a number, an `Unknown`, a `Qubit`, or a list of values. A number shows its type: it is a
`Word`, an `Angle`, a NumPy scalar for a narrow float, or else one of Python's own.

Two operands take the greater of their types, as in C. A signed result is then exact, and grows as
wide as it must. An unsigned result wraps, and so does an angle, which is an unsigned bit pattern.
"""

import cmath
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from jaxqse._core._errors import InputError, LimitError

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

# An integer past this many bits overflows a float, so it can be neither an angle nor an index.
_LONGEST_INTEGER = 1024
# A literal is a signed integer of at least this width, as in C.
_LITERAL_WIDTH = 32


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
    return _wrapped(integer(value) if exact else int(real(value)), target.name, width, note)


def rounded(value: Any, kind: type) -> Any:
    """The nearest number of one of the floating-point types."""
    if kind in (float, complex):
        return kind(value)
    try:
        with np.errstate(over="raise"):
            return kind(value)
    except FloatingPointError:
        raise ProgramError(f"{value:.6g} overflows a narrow float; use 64 bits") from None


def _wrapped(value: int, name: str, width: int, note: Note) -> Word:
    """A word, with a warning if the value does not fit."""
    if (word := Word(value, name, width)) != value:
        note("overflow", f"a number overflows {name}[{width}] and wraps; to keep it, use an int")
    return word


def _wrapped_angle(pattern: int, width: int, note: Note) -> Angle:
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


def unary(symbol: str, value: Any, note: Note) -> Any:
    if isinstance(value, Unknown):
        return value
    if symbol == "!":
        return not number(value)
    if symbol == "~":
        return Word(~_word("~", value), value.name, value.width)
    if isinstance(value, Angle):
        return _wrapped_angle(-value.pattern, value.width, note)
    if isinstance(value, Word) and value.name != "bit":
        return _result(-value, value.name, value.width, note)
    return -number(value)


def binary(symbol: str, left: Any, right: Any, note: Note) -> Any:
    for operand in (left, right):
        if isinstance(operand, Unknown):
            return operand
        number(operand)
    if symbol in ("&&", "||"):
        return bool(left and right if symbol == "&&" else left or right)
    if isinstance(left, int) and isinstance(right, int):
        return _on_integers(symbol, left, right, note)
    if symbol in _ON_BITS:
        if isinstance(left, Angle) or isinstance(right, Angle):
            raise ProgramError(NO_ANGLE_BITS)
        hint = "; a power is written **" if symbol == "^" else ""
        raise ProgramError(
            f"{symbol} acts on the bits of integers, not on {left} and {right}{hint}"
        )
    if isinstance(left, Angle | int) and isinstance(right, Angle | int):
        return _on_angles(symbol, left, right, note)
    return _on_floats(symbol, left, right)


def _on_floats(symbol: str, left: Any, right: Any) -> Any:
    if isinstance(left, np.inexact) or isinstance(right, np.inexact):
        floats = [np.asarray(x) for x in (left, right) if not isinstance(x, int)]
        kind = np.result_type(*floats).type
        result = _on_floats(symbol, rounded(left, kind).item(), rounded(right, kind).item())
        narrow = kind not in (np.float64, np.complex128) and not isinstance(result, bool)
        return _call(symbol, lambda x: rounded(x, kind), result) if narrow else result
    left, right = (float(x) if isinstance(x, int) else x for x in (left, right))
    return _call(symbol, _ON_NUMBERS[symbol], left, right)


def _on_angles(symbol: str, left: Any, right: Any, note: Note) -> Any:
    """Two angles, or an angle and an integer. What patterns do not define is done in radians."""
    width = max(x.width for x in (left, right) if isinstance(x, Angle))
    both = isinstance(left, Angle) and isinstance(right, Angle)
    if symbol == "/" and not isinstance(left, Angle):
        raise ProgramError("an integer cannot be divided by an angle; make it a float, as in 1.0/a")
    if symbol not in (_ON_TWO_ANGLES if both else ("*", "/")):
        return _on_floats(symbol, left, right)
    patterns = [x.pattern << width - x.width if isinstance(x, Angle) else x for x in (left, right)]
    if symbol == "/" and both:
        quotient, remainder = _call("/", divmod, *patterns)
        if remainder:
            note("division", _DIVIDES.format("angles", f"{left:.6g}/{right:.6g}", quotient))
        return Word(quotient, "uint", width)
    result = _exactly(symbol, patterns[0], patterns[1], lambda *_: None)
    return result if isinstance(result, bool) else _wrapped_angle(result, width, note)


def _on_integers(symbol: str, left: int, right: int, note: Note) -> Any:
    name, width = _common_type(symbol, left, right)
    if name != "int" and symbol in ("<<", ">>"):  # bits are meant to fall off the end
        return Word(_call(symbol, _ON_BITS[symbol], left, min(right, width)), name, width)
    if name != "int" and symbol != "**":
        left, right = _wrapped(left, name, width, note), _wrapped(right, name, width, note)
    result = _exactly(symbol, left, right, note)
    typed = isinstance(left, Word) or isinstance(right, Word)
    return _result(result, name, width, note) if typed and type(result) is int else result


def _common_type(symbol: str, left: int, right: int) -> tuple[str, int]:
    """The name and width of the type in which two integers meet."""

    def type_of(value: int, other: int) -> tuple[str, int]:
        if isinstance(value, Word):
            if value.name == "bit" and symbol not in _ON_BITS:  # so that c[0] + c[1] can be 2
                return "int", value.width + 1
            return value.name, value.width
        if symbol in _ON_BITS and isinstance(other, Word) and 0 <= value < 1 << other.width:
            return other.name, other.width  # a mask does not widen what it masks
        return "int", max(_LITERAL_WIDTH, value.bit_length() + 1)

    own = type_of(left, 0)
    if symbol in ("<<", ">>") or (symbol == "**" and own[0] == "int"):
        return own
    types = type_of(left, right), type_of(right, left)
    return max(types, key=lambda kind: (kind[1], kind[0] != "int"))


def _result(value: int, name: str, width: int, note: Note) -> Word:
    if name == "int":
        width = max(width, max(value, ~value).bit_length() + 1)
    return _wrapped(value, name, width, note)


def _exactly(symbol: str, left: int, right: int, note: Note) -> Any:
    """An operator on integers of no fixed width. Division rounds towards zero, as C's does."""
    if symbol in ("/", "%"):
        size = _call(symbol, operator.floordiv, abs(left), abs(right))
        quotient = size if (left < 0) == (right < 0) else -size
        remainder = left - right * quotient
        if symbol == "/" and remainder:
            note("division", _DIVIDES.format("integers", f"{left}/{right}", quotient))
        if symbol == "%" and remainder != left % right:
            note("remainder", f"{left} % {right} is {remainder}, as in C; keep both sides positive")
        return quotient if symbol == "/" else remainder
    length = (abs(left) >> 1).bit_length() * right if symbol == "**" else right
    if symbol in ("**", "<<") and length > _LONGEST_INTEGER:
        raise LimitError(f"the result of {symbol} is too large")
    result = _call(symbol, _ON_BITS.get(symbol) or _ON_NUMBERS[symbol], left, right)
    if symbol == "^":
        note("xor", f"^ is exclusive or, so {left}^{right} is {result}; a power is written **")
    return result


def builtin(name: str, arguments: list[Any], note: Note) -> Any:
    """The value of one of `FUNCTIONS`."""
    for argument in arguments:
        if isinstance(argument, Unknown):
            return argument
        number(argument)
    if name in ("popcount", "rotl", "rotr"):
        return _call(name, FUNCTIONS[name], *arguments)
    # The others are defined on the machine's types, so an argument's own width is dropped.
    plain = [x.item() if isinstance(x, np.inexact) else +x for x in arguments]
    if name in ("mod", "pow") and len(plain) == 2:
        return binary("%" if name == "mod" else "**", plain[0], plain[1], note)
    takes_complex = name in ("exp", "sqrt") and any(isinstance(x, complex) for x in plain)
    function = getattr(cmath, name) if takes_complex else FUNCTIONS[name]
    return _call(name, function, *(arguments if name in ("real", "imag") else plain))


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (ArithmeticError, ValueError, TypeError) as error:
        shown = " and ".join(f"{x:.6g}" for x in arguments) or "nothing"
        raise ProgramError(f"{name} cannot be evaluated on {shown} ({error})") from None


def _word(name: str, value: Any) -> Word:
    """An operand whose bits have a known number."""
    if isinstance(value, Angle):
        raise ProgramError(NO_ANGLE_BITS)
    if not isinstance(value, Word):
        hint = "; for a condition use !" * (name == "~")
        raise ProgramError(f"{name} needs bits, or an integer variable{hint}")
    return value


def _popcount(value: Any) -> Word:
    literal = isinstance(value, int) and value >= 0
    pattern = value if literal else _word("popcount", value).pattern
    return Word(pattern.bit_count(), "uint", MACHINE_WIDTH)


def _rotate(value: Any, distance: int) -> Word:
    word = _word("a rotation", value)
    twice = word.pattern << word.width | word.pattern
    return Word(twice >> -distance % word.width, word.name, word.width)


def _part(value: Any) -> Any:
    """A part of a complex number, which keeps its width."""
    return value if isinstance(value, np.floating) else float(value)


_DIVIDES = (
    "OpenQASM 3 divides {} to a whole number, so {} is {}; for a fraction make one side a float, "
    "as in 1.0/2"
)
_ON_TWO_ANGLES = ("+", "-", "/", "%", "<", "<=", ">", ">=", "==", "!=")
_ON_NUMBERS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": math.fmod,
    "**": operator.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_ON_BITS: dict[str, Callable[[Any, Any], Any]] = {
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": operator.lshift,
    ">>": operator.rshift,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sin": math.sin,
    "cos": math.cos,
    "tan": math.tan,
    # Qiskit exports the short names.
    **dict.fromkeys(("arcsin", "asin"), math.asin),
    **dict.fromkeys(("arccos", "acos"), math.acos),
    **dict.fromkeys(("arctan", "atan"), math.atan),
    **dict.fromkeys(("log", "ln"), lambda x: math.log(x)),
    "exp": math.exp,
    "sqrt": math.sqrt,
    "abs": abs,
    "floor": lambda x: float(math.floor(x)),
    "ceiling": lambda x: float(math.ceil(x)),
    "mod": math.fmod,
    "pow": math.pow,
    "real": lambda z: _part(z.real),
    "imag": lambda z: _part(z.imag),
    "popcount": _popcount,
    "rotl": _rotate,
    "rotr": lambda word, distance: _rotate(word, -distance),
}
CONSTANTS = {
    **dict.fromkeys(("pi", "π"), math.pi),
    **dict.fromkeys(("tau", "τ"), math.tau),
    **dict.fromkeys(("euler", "ℇ"), math.e),
}
