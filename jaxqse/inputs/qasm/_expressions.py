"""The variables of an OpenQASM 3 program, and the value of an expression in them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any

from openqasm3 import ast

from jaxqse._core._errors import LimitError
from jaxqse.inputs.qasm import _values as values
from jaxqse.inputs.qasm._shared import MAX_BITS
from jaxqse.inputs.qasm._values import (
    CONSTANTS,
    Note,
    ProgramError,
    Qubit,
    Type,
    Unknown,
    Word,
    as_list,
    binary,
    unary,
)

# The warnings that are noise in a place that takes a given type: in q[n/2], rounding is meant.
_MEANT = {
    **dict.fromkeys(("int", "uint", "bit"), ("division", "xor")),
    "bool": ("xor",),
}


@dataclass
class Variable:
    """A named value. With no type it cannot be assigned to: a constant, a qubit or an alias."""

    value: Any
    type: Type | None = None
    # Bits with two names could change through either, so their value is not followed.
    aliased: bool = False


class Evaluator:
    """Holds the variables in scope. `call` runs one of the program's own subroutines."""

    def __init__(self, note: Note, call: Callable[[ast.FunctionCall], Any]) -> None:
        self._note, self._call = note, call
        self._meant: Sequence[str] = ()
        self.scopes = [{name: Variable(value) for name, value in CONSTANTS.items()}]
        self.declared = 0  # the number of qubits that have names
        self.physical = 0  # one more than the highest $k
        self.assignments = 0

    def note(self, topic: str, text: str) -> None:
        if topic not in self._meant:
            self._note(topic, text)

    @contextmanager
    def scope(self, variables: dict[str, Variable], *, call: bool = False) -> Iterator[None]:
        """Open a block. The body of a gate or subroutine cannot see its caller's blocks."""
        outer = self.scopes
        self.scopes = [*(outer[:1] if call else outer), variables]
        try:
            yield
        finally:
            self.scopes = outer

    def declare(self, name: str, variable: Variable) -> None:
        if name in self.scopes[-1]:
            raise ProgramError(f"'{name}' is already defined; choose another name")
        self.scopes[-1][name] = variable

    def declare_qubits(self, name: str, size: Any) -> None:
        count = 1 if size is None else self.size(size)
        self._check_register(self.declared + count, self.physical)
        qubits = [Qubit(self.declared + offset) for offset in range(count)]
        self.declare(name, Variable(qubits[0] if size is None else qubits))
        self.declared += count

    def alias(self, name: str, node: Any) -> None:
        sources = [self.variable(source) for source in _sources(node)]
        if classical := [source for source in sources if source.type is not None]:
            for source in classical:
                source.aliased = True
            self.declare(name, Variable(None, Type("bit"), aliased=True))
        else:
            self.declare(name, Variable(self.value(node)))

    def variable(self, name: str) -> Variable:
        for scope in reversed(self.scopes):
            if name in scope:
                return scope[name]
        if not name.startswith("$"):
            raise ProgramError(f"'{name}' is not defined")
        index = int(name[1:30])
        self.physical = max(self.physical, index + 1)
        self._check_register(self.declared, self.physical)
        return Variable(Qubit(index))

    def _check_register(self, declared: int, physical: int) -> None:
        if declared and physical:
            raise ProgramError(
                "declared qubits are mixed with physical ones, like $0; use one kind"
            )
        if (count := declared + physical) > MAX_BITS:
            raise LimitError(f"the circuit has {count} qubits, past the limit of {MAX_BITS:,}")

    def type(self, node: Any) -> Type:
        if isinstance(node, ast.ArrayType):
            shape = tuple(map(self.size, node.dimensions))
            kind = self.type(node.base_type)._replace(shape=shape)
        else:
            size = getattr(getattr(node, "base_type", node), "size", None)  # complex[float[32]]
            name = type(node).__name__.removesuffix("Type").lower()
            kind = Type(name, None if size is None else self.size(size))
            if kind.width == 0 and name != "bit":
                raise ProgramError(f"{name} needs a width of at least 1")
        if (bits := max(kind.width or 1, prod(kind.shape))) > MAX_BITS:
            raise LimitError(f"this declares {bits:,} bits, past the limit of {MAX_BITS:,}")
        return kind

    def size(self, node: Any) -> int:
        if (size := self.integer(node)) < 0:
            raise ProgramError(f"a size cannot be negative, but this one is {size}")
        return size

    def integer(self, node: Any) -> int:
        return values.integer(self.value_for("int", node))

    def real(self, node: Any) -> float:
        return values.real(self.value_for("float", node))

    def typed(self, node: Any, kind: Type) -> Any:
        return values.cast(self.value_for(kind.name, node), kind, self.note)

    def value_for(self, type_name: str, node: Any) -> Any:
        """The value of an expression in a place that takes the named type."""
        outer, self._meant = self._meant, _MEANT.get(type_name, ())
        value = self.value(node)
        self._meant = outer
        return value

    def value(self, node: Any) -> Any:
        match node:
            case ast.Identifier():
                found = self.variable(node.name)
                return Unknown("bits that have an alias") if found.aliased else found.value
            case ast.IntegerLiteral() | ast.FloatLiteral() | ast.BooleanLiteral():
                return node.value
            case ast.IndexedIdentifier():
                return self._indexed(self.value(node.name), node.indices)
            case ast.IndexExpression():
                return self._indexed(self.value(node.collection), [node.index])
            case ast.BinaryExpression():
                return self._binary(node)
            case ast.UnaryExpression():
                return unary(node.op.name, self.value(node.expression), self.note)
            case ast.FunctionCall():
                return self._call(node)
            case ast.Cast():
                return self.typed(node.argument, self.type(node.type))
            case ast.ImaginaryLiteral():
                return node.value * 1j
            case ast.BitstringLiteral():
                return Word(node.value, "bit", node.width)
            case ast.DurationLiteral() | ast.DurationOf():
                return values.DURATION
            case ast.ArrayLiteral() | ast.DiscreteSet():
                return [self.value(entry) for entry in node.values]
            case ast.Concatenation():
                joined = as_list(self.value(node.lhs)) + as_list(self.value(node.rhs))
                self._check_register(len(joined), 0)
                return joined
            case ast.SizeOf():
                return self._size_of(node)
        raise ProgramError("this is not an expression that has a value; is a ';' missing?")

    def _binary(self, node: ast.BinaryExpression) -> Any:
        symbol, left = node.op.name, self.value(node.lhs)
        logical = symbol in ("&&", "||") and not isinstance(left, Unknown)
        if logical and bool(values.number(left)) == (symbol == "||"):
            return bool(left)
        return binary(symbol, left, self.value(node.rhs), self.note)

    def _size_of(self, node: ast.SizeOf) -> int:
        array = self.value(node.target)
        for _ in range(0 if node.index is None else min(self.size(node.index), MAX_BITS)):
            array = array[0] if isinstance(array, list) and array else None
        return Word(len(entries(array)), "uint", values.MACHINE_WIDTH)

    def _indexed(self, whole: Any, indices: list[Any]) -> Any:
        for index in _path(indices):
            if isinstance(whole, Unknown):
                return whole
            parts = entries(whole)
            chosen = self._places(index, len(parts))
            picked = parts[chosen] if isinstance(chosen, int) else [parts[k] for k in chosen]
            whole = _packed(picked) if isinstance(whole, Word) else picked
        return whole

    def _places(self, index: Any, length: int) -> int | list[int]:
        """The place, or places, that an index picks. A negative index counts from the end."""

        def place(node: Any) -> int:
            given = self.integer(node)
            if not -length <= given < length:
                raise ProgramError(f"index {given} is out of range for a size of {length}")
            return given % length

        if isinstance(index, ast.DiscreteSet):
            return [place(entry) for entry in index.values]
        if not isinstance(index, ast.RangeDefinition):
            return place(index)
        step = self.step(index)
        first, last = (0, length - 1) if step > 0 else (length - 1, 0)
        first = first if index.start is None else place(index.start)
        last = last if index.end is None else self.integer(index.end)
        if last >= length:
            self.note("slice", f"a slice includes its end, and {last} is past the last index")
            last = length - 1
        elif last < 0:
            last = place(index.end)
        return list(inclusive_range(first, last, step))

    def step(self, node: ast.RangeDefinition) -> int:
        if (step := 1 if node.step is None else self.integer(node.step)) == 0:
            raise ProgramError("a range has a step of 0; it is written [start:step:end]")
        return step

    def assign(self, target: Any, compute: Callable[[str], Any]) -> None:
        """Set a variable, or a part of one, to `compute(the name of its type)`."""
        indexed = isinstance(target, ast.IndexedIdentifier)
        name = target.name.name if indexed else target.name
        variable = self.variable(name)
        if variable.type is None:
            raise ProgramError(f"'{name}' is not a variable, so it cannot be assigned to")
        path = _path(target.indices) if indexed else []
        new = compute(variable.type.name)
        self.assignments += 1
        if not variable.aliased:
            variable.value = self._replaced(variable.value, variable.type, path, new)

    def _replaced(self, whole: Any, kind: Type, path: list[Any], new: Any) -> Any:
        if not path:
            return values.cast(new, kind, self.note)
        if isinstance(whole, Unknown):
            return whole
        parts = entries(whole)
        part_type = kind.element if kind.shape else Type("bit")
        chosen = self._places(path[0], len(parts))
        if isinstance(new, Unknown) and not kind.shape:
            return new
        if isinstance(chosen, int):
            parts[chosen] = self._replaced(parts[chosen], part_type, path[1:], new)
        elif path[1:] or len(entries(new)) != len(chosen):
            raise ProgramError("the two sides differ in size; assign the entries one by one")
        else:
            for place, entry in zip(chosen, list(entries(new)), strict=True):
                parts[place] = values.cast(entry, part_type, self.note)
        return parts if kind.shape else values.cast(_packed(parts), kind, self.note)


def entries(value: Any) -> list[Any]:
    """The qubits of a register, the rows of an array, or the bits of a word."""
    if isinstance(value, list):
        return value
    if isinstance(value, Word):
        return value.bits()
    if isinstance(value, Unknown):
        values.number(value)
    if isinstance(value, values.Angle):
        raise ProgramError(values.NO_ANGLE_BITS)
    raise ProgramError("a register, an array or bits are needed here, not a single qubit or number")


def inclusive_range(first: int, last: int, step: int) -> range:
    return range(first, last + (1 if step > 0 else -1), step)


def _packed(bits: int | list[int]) -> Word:
    if not (bits := as_list(bits)):
        raise ProgramError("this slice holds no bits; to count down, write [start:-1:end]")
    return Word(int("0" + "".join(str(int(bit)) for bit in reversed(bits)), 2), "bit", len(bits))


def _path(indices: list[Any]) -> list[Any]:
    """The indices of a[i, j][k], in one list."""
    groups = list(map(as_list, indices))
    if any(isinstance(index, ast.RangeDefinition) for group in groups for index in group[:-1]):
        raise ProgramError("only the last axis of an array can be sliced; use a loop")
    return [index for group in groups for index in group]


def _sources(node: Any) -> list[str]:
    """The variables whose parts an alias names."""
    if isinstance(node, ast.Concatenation):
        return _sources(node.lhs) + _sources(node.rhs)
    if isinstance(node, ast.IndexExpression):
        return _sources(node.collection)
    return [node.name] if isinstance(node, ast.Identifier) else []
