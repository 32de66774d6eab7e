"""The operators, built-in functions and constants of OpenQASM 3."""

import cmath
import math
import operator
from collections.abc import Callable
from typing import Any

from jaxqse._core._errors import InputTypeError
from jaxqse.inputs._qasm3_values import Angle, Note, ProgramError, Unknown, Word, as_angle, number

# An integer past this many bits overflows a float, so it can be neither an angle nor an index.
_LONGEST_INTEGER = 1024


def unary(symbol: str, value: Any, note: Note) -> Any:
    if isinstance(value, Unknown):
        return value
    if symbol == "!":
        return not number(value)
    if symbol == "-":
        return as_angle(-value, value.width, note) if isinstance(value, Angle) else -number(value)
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
    if divided and isinstance(left, Angle) and left.width:  # its bits divide as an integer does
        unit = math.tau / 2**left.width
        result = round(left / unit) // right * unit
    if (len(angles) == 2 and symbol in ("+", "-")) or (angles and (scaled or divided)):
        widths = [angle.width or 0 for angle in angles]
        return as_angle(result, max(widths) if all(widths) else None, note)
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
        raise InputTypeError("it needs bits, or an integer variable")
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
