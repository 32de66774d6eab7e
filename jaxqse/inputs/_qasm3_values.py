"""The classical values of OpenQASM 3: types, casts, operators and built-in functions.

A value is a Python number, a `Word`, an `Angle`, an `Unknown`, a `Qubit`, or a list of values.
"""

import cmath
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

# Takes a warning's topic and its text. Each topic is reported once.
Note = Callable[[str, str], None]

# The width of an integer whose declaration gives none. The specification leaves it open.
_MACHINE_WIDTH = 64
# An integer past this many bits overflows a float, so it can be neither an angle nor an index.
_LONGEST_INTEGER = 1024


class ProgramError(ValueError):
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
        return [self >> place & 1 for place in range(self.width)]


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
            return _angle(value, target.width, note)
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


def _angle(value: Any, width: int | None, note: Note) -> Angle:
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


def unary(symbol: str, value: Any, note: Note) -> Any:
    if isinstance(value, Unknown):
        return value
    if symbol == "!":
        return not number(value)
    if symbol == "-":
        return _angle(-value, value.width, note) if isinstance(value, Angle) else -number(value)
    if not isinstance(value, Word):
        raise ProgramError("~ needs bits, or an integer variable; for a condition use !")
    return Word(~value % (1 << value.width), value.width)


def binary(symbol: str, left: Any, right: Any, note: Note) -> Any:
    for operand in (left, right):
        if isinstance(operand, Unknown):
            return operand
        number(operand)
    if isinstance(left, int) and isinstance(right, int):
        return _on_integers(symbol, left, right, note)
    if symbol in _ON_BITS:
        hint = "; a power is written **" if symbol == "^" else ""
        raise ProgramError(
            f"{symbol} acts on the bits of integers, not on {left} and {right}{hint}"
        )
    result = _call(symbol, _ON_NUMBERS[symbol], left, right)
    angles = [operand for operand in (left, right) if isinstance(operand, Angle)]
    if len(angles) == 2 and symbol == "/":
        return _quotient(left, right, note)
    scaled = symbol == "*" and (isinstance(left, int) or isinstance(right, int))
    divided = symbol == "/" and isinstance(right, int)
    if (len(angles) == 2 and symbol in ("+", "-")) or (angles and (scaled or divided)):
        widths = [angle.width or 0 for angle in angles]
        return _angle(result, max(widths) if all(widths) else None, note)
    return result


def _on_integers(symbol: str, left: int, right: int, note: Note) -> Any:
    if symbol == "/":
        return _quotient(left, right, note)
    if symbol == "%":
        remainder = left - right * _quotient(left, right, lambda *_: None)
        if remainder != left % right:
            note("remainder", f"{left} % {right} is {remainder}, as in C; keep both sides positive")
        return remainder
    length = (abs(left) >> 1).bit_length() * right if symbol == "**" else right
    if symbol in ("**", "<<") and length > _LONGEST_INTEGER:
        raise ProgramError(f"the result of {symbol} is too large")
    result = _call(symbol, _ON_BITS.get(symbol) or _ON_NUMBERS[symbol], left, right)
    if symbol == "^":
        note("xor", f"^ is exclusive or, so {left}^{right} is {result}; a power is written **")
    if symbol in _ON_BITS and isinstance(left, Word) and min(left, right) >= 0:
        width = left.width
        if symbol in ("&", "|", "^"):
            width = max(width, right.width if isinstance(right, Word) else right.bit_length())
        return Word(result % (1 << width), width)
    return result


def _quotient(left: Any, right: Any, note: Note) -> int:
    """Division that rounds towards zero, as C's does."""
    size, remainder = _call("/", divmod, abs(left), abs(right))
    quotient = int(size if (left < 0) == (right < 0) else -size)
    if remainder:
        kind = "angles" if isinstance(left, Angle) else "integers"
        note(
            "division",
            f"OpenQASM 3 divides {kind} to a whole number, so {left}/{right} is {quotient}; for a "
            "fraction make one side a float, as in 1.0/2",
        )
    return quotient


def builtin(name: str, arguments: list[Any], note: Note) -> Any:
    """The value of one of `FUNCTIONS`."""
    if name in ("mod", "pow") and len(arguments) == 2:
        return binary("%" if name == "mod" else "**", arguments[0], arguments[1], note)
    for argument in arguments:
        if isinstance(argument, Unknown):
            return argument
        number(argument)
    takes_complex = name in ("exp", "sqrt") and any(isinstance(x, complex) for x in arguments)
    return _call(name, getattr(cmath, name) if takes_complex else FUNCTIONS[name], *arguments)


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (ArithmeticError, ValueError, TypeError) as error:
        shown = " and ".join(f"{x:.6g}" for x in arguments) or "nothing"
        raise ProgramError(f"{name} cannot be evaluated on {shown} ({error})") from None


def _rotate(word: Any, distance: int) -> Word:
    if not isinstance(word, Word):
        raise TypeError("it needs bits, or an integer variable")
    distance %= word.width
    return Word((word << distance | word >> word.width - distance) % (1 << word.width), word.width)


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
    "&&": lambda left, right: bool(left and right),
    "||": lambda left, right: bool(left or right),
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
    "real": lambda z: float(z.real),
    "imag": lambda z: float(z.imag),
    "popcount": int.bit_count,
    "rotl": _rotate,
    "rotr": lambda word, distance: _rotate(word, -distance),
}
CONSTANTS = {
    **dict.fromkeys(("pi", "π"), math.pi),
    **dict.fromkeys(("tau", "τ"), math.tau),
    **dict.fromkeys(("euler", "ℇ"), math.e),
}
