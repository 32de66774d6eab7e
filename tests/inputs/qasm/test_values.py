"""The classical types of OpenQASM 3, against NumPy's, exact fractions and the specification."""

import itertools
import math
import operator
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy import pi

pytest.importorskip("qiskit")
pytest.importorskip("openqasm3")

from jaxqse.inputs.qasm._syntax import parse
from jaxqse.inputs.qasm._values import ProgramError, Type, binary, builtin, cast, unary
from jaxqse.inputs.qasm._version3 import _Interpreter

ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
BITWISE = {"&": operator.and_, "|": operator.or_, "^": operator.xor}
ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
ORDER |= {"==": operator.eq, "!=": operator.ne}
INTEGERS = list(itertools.product(("int", "uint"), (8, 16, 32, 64)))


def quiet(topic, text):
    pass


def held(value, name, width):
    return cast(value, Type(name, width), quiet)


def evaluate(setup, expression):
    """The value of an expression, and the topics of the warnings."""
    interpreter = _Interpreter(include=None)
    *statements, last = parse("test", f"{setup} ry({expression}) q;")
    interpreter.run(statements)
    interpreter.lines.append(1)
    return interpreter.evaluator.value(last.arguments[0]), set(interpreter.notes)


def edges(name, width):
    """Values at the ends of a NumPy type, and about zero."""
    limits = np.iinfo(f"{name}{width}")
    values = [limits.min, limits.min + 1, -7, -1, 0, 1, 5, limits.max // 2 + 1, limits.max]
    return sorted({value for value in values if value >= limits.min})


@pytest.mark.parametrize(("first", "second"), list(itertools.product(INTEGERS, repeat=2)))
def test_two_integers_meet_in_the_greater_type_as_numpy_computes_it(first, second):
    width = max(first[1], second[1])
    common = ("uint" if ("uint", width) in (first, second) else "int", width)
    pairs = list(itertools.product(edges(*first), edges(*second)))
    a, b = (
        np.array(column, f"{name}{size}").astype(f"{common[0]}{width}")
        for column, (name, size) in zip(zip(*pairs, strict=True), (first, second), strict=True)
    )
    with np.errstate(all="ignore"):
        wanted = {symbol: f(a, b) for symbol, f in (ARITHMETIC | BITWISE | ORDER).items()}
        wanted |= {"%": np.fmod(a, b), "/": (a - np.fmod(a, b)) // b}
    for symbol, results in wanted.items():
        for (x, y), result in zip(pairs, results.tolist(), strict=True):
            if y or symbol not in "/%":
                value = binary(symbol, held(x, *first), held(y, *second), quiet)
                stored = held(value, *common) if common[0] == "int" else value
                assert stored == result, (x, symbol, y)


@pytest.mark.parametrize("kind", INTEGERS)
def test_one_integer_is_negated_shifted_raised_and_cast_as_numpy_does(kind):
    for x in edges(*kind):
        word, array = held(x, *kind), np.array([x], f"{kind[0]}{kind[1]}")
        results = [(unary("-", word, quiet), -array), (unary("~", word, quiet), ~array)]
        for k in (0, 1, 3, kind[1] - 1, kind[1]):
            results += [(binary("<<", word, k, quiet), array << k)]
            results += [(binary(">>", word, k, quiet), array >> k)]
        results += [(binary("**", word, held(3, *kind), quiet), array**3)]
        for value, wanted in results:
            assert (held(value, *kind) if kind[0] == "int" else value) == wanted.item()
        for name, width in INTEGERS:
            assert held(word, name, width) == array.astype(f"{name}{width}").item()


@pytest.mark.parametrize("name", ["bit", "uint", "int"])
@pytest.mark.parametrize("width", [1, 2, 3, 5])
def test_bits_are_flipped_rotated_and_counted_as_text_is(name, width):
    def text(word):
        assert (word.name, word.width) == (name, width)
        assert (word < 0) == (name == "int" and word.bits()[-1] == 1)
        return "".join(map(str, reversed(word.bits())))

    for digits in map("".join, itertools.product("01", repeat=width)):
        word = held(int(digits, 2), name, width)
        assert text(unary("~", word, quiet)) == digits.translate(str.maketrans("01", "10"))
        assert builtin("popcount", [word], quiet) == digits.count("1")
        for k in range(-width, 2 * width):
            turned = digits[k % width :] + digits[: k % width]
            assert text(builtin("rotl", [word, k], quiet)) == turned
            assert text(builtin("rotr", [word, -k], quiet)) == turned
            if k >= 0 and name != "int":
                assert text(binary("<<", word, k, quiet)) == (digits + "0" * k)[-width:]
                assert text(binary(">>", word, k, quiet)) == ("0" * k + digits)[:width]


def turns(angle):
    fraction = Fraction(angle.pattern, 2**angle.width)
    assert angle == pytest.approx(math.tau * fraction, rel=1e-15, abs=0)
    return fraction


def check_angles(i, m, j, n):
    """Every operator on the angles i/2^m and j/2^n of a turn, and on the first with j itself."""
    x, y = Fraction(i, 2**m), Fraction(j, 2**n)
    a, b = held(held(i, "bit", m), "angle", m), held(held(j, "bit", n), "angle", n)
    factor = held(j, "uint", n)
    assert turns(unary("-", a, quiet)) == -x % 1
    assert turns(binary("+", a, b, quiet)) == (x + y) % 1
    assert turns(binary("-", a, b, quiet)) == (x - y) % 1
    assert turns(binary("*", a, factor, quiet)) == turns(binary("*", factor, a, quiet)) == x * j % 1
    assert turns(held(a, "angle", n)) == Fraction(round(x * 2**n), 2**n) % 1
    for symbol, compare in ORDER.items():
        assert binary(symbol, a, b, quiet) is compare(x, y)
    if j:
        assert binary("/", a, b, quiet) == x // y
        assert turns(binary("%", a, b, quiet)) == x % y
        assert turns(binary("/", a, factor, quiet)) == Fraction(i // j, 2**m)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 4), (4, 4), (5, 2)])
def test_every_pair_of_narrow_angles_computes_as_fractions_of_a_turn(m, n):
    for i, j in itertools.product(range(2**m), range(2**n)):
        check_angles(i, m, j, n)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.data(), st.integers(20, 130), st.integers(20, 130))
def test_angles_wider_than_a_float_lose_no_bit(data, m, n):
    check_angles(data.draw(st.integers(0, 2**m - 1)), m, data.draw(st.integers(0, 2**n - 1)), n)


@pytest.mark.parametrize(("m", "n"), list(itertools.product((16, 32, 64), repeat=2)))
def test_floats_round_to_the_greater_width_as_numpy_does(m, n):
    for x, y in np.random.default_rng(0).uniform(0.1, 9, (20, 2)).tolist():
        a, b = np.dtype(f"float{m}").type(x), np.dtype(f"float{n}").type(y)
        for symbol, f in (ARITHMETIC | ORDER | {"/": operator.truediv}).items():
            left = held(x, "float", m)
            assert float(binary(symbol, left, held(y, "float", n), quiet)) == float(f(a, b))
            assert float(binary(symbol, left, 3, quiet)) == float(f(a, 3))


BITS = 'bit[8] a = "10001111"; bit[8] b = "01110000";'
ANGLES = "angle[4] a = 7*(pi/8); angle[4] b = pi/8; angle[4] c = 5*(pi/4); uint[4] two = 2;"
COMPLEX = "complex[float[64]] a = 10.0 + 5.0im; complex[float[64]] b = -2.0 - 7.0im;"


@pytest.mark.parametrize(
    ("setup", "expression", "value"),
    [
        (BITS, "a << 1", 0b00011110),
        (BITS, "rotl(a, 2)", 0b00111110),
        (BITS, "a | b", 0b11111111),
        (BITS, "a & b", 0),
        ("uint[6] b = 37;", "popcount(b)", 3),
        ("uint[6] b = 37;", "rotl(b, 3)", 44),
        (ANGLES, "a + b", pi),
        (ANGLES, "b - a", 5 * pi / 4),
        (ANGLES, "a / two", 3 * pi / 8),
        (ANGLES, "two * c", pi / 2),
        (ANGLES, "c / b", 10),
        ("angle[4] a = pi/4;", "-a", 7 * pi / 4),
        ("angle[32] d = pi;", "d == pi", True),
        ("float[64] f = 6.283185307179586 * (127./512.);", "angle[8](f)", pi / 2),
        (COMPLEX, "a / b", (-55 + 60j) / 53),
        (COMPLEX, "a ** b", 0.10694695640729072 + 0.17536481119721312j),
        ("const int[8] i = 4; const uint[4] u = 3;", "pow(i, u)", 64),
        ("const int[8] i = 4;", "pow(i, -2)", 0.0625),
        ("const uint[8] n = 5; const uint[16] u = 2*n;", "u[0:3]", 0b1010),
        ('int[32] k = 15; k[4:7] = "1010";', "k", 0xAF),
        ("int[32] k = 15;", "k[0:2:31]", 3),
    ],
)
def test_the_specifications_worked_values_are_found(setup, expression, value):
    assert evaluate(setup, expression)[0] == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("setup", "expression", "value", "warning"),
    [
        ("int[8] a = 100;", "a + a", 200, None),
        ("int[8] a = 100;", "~a", -101, None),
        ("int k = 70;", "2**k / (1 << k - 1)", 2, None),
        ("uint[8] u = 200;", "u + u", 144, "overflow"),
        ("uint[8] u = 200;", "u + 200", 400, None),
        ("uint[32] u = 0;", "u - 1", 2**32 - 1, "overflow"),
        ("uint n = 1;", "-1 < n", False, "overflow"),
        ("uint n = 3;", "(-1)**n", -1, None),
        ("uint[2] n = 3;", "1 << n", 8, None),
        ("uint[4] u = 6;", "~(u & 3)", 13, None),
        ("uint[4] u = 6;", "pow(u, u)", 6**6, None),
        ('bit[2] c = "11";', "c[0] + c[1] - c", -1, None),
        ("array[int, 2] a;", "sizeof(a) - 3 > 0", True, "overflow"),
        ("int k = 2**53 + 1;", "k == 2.0**53", True, None),
        ("angle[3] a = 3*pi/4;", "a/2.0", 3 * pi / 8, None),
        ("angle[3] a = 3*pi/4; angle[3] b = pi/2;", "a/b", 1, "division"),
        ("angle a = 0.1; angle b = 0.8; angle c = b;", "a == 0.1 && c == 0.8", True, None),
        ("float[32] f = pi;", "angle[40](f) == pi", True, None),
        ("float[32] f = 0.1;", "f == 0.1", False, None),
        ("float[32] f = 2**24; f += 1;", "f", 2**24, None),
        ("complex[float[32]] z = 0.1 + 1im;", "real(z) * 3", float(np.float32(0.1) * 3), None),
        ("complex[float[32]] z = -4;", "sqrt(z)", 2j, None),
        ("", "0.0 && 1/0", False, None),
    ],
)
def test_a_result_has_the_documented_type(setup, expression, value, warning):
    result, warnings = evaluate(setup, expression)
    assert (result.item() if isinstance(result, np.generic) else result) == value
    assert warnings == {warning} - {None}


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        *[
            (expression, "the bits of an angle are not read")
            for expression in ("~a", "a << 1", "a & a", "a[0]", "popcount(a)", "rotl(a, 1)")
        ],
        ("bit[4](a)", "an angle cannot be cast to bit"),
        ("uint[4](a)", "an angle cannot be cast to uint"),
        ("u / a", "an integer cannot be divided by an angle"),
        ("a / (a - a)", "cannot be evaluated"),
        ("angle[4](u)", r"uint\[4\] cannot be cast to angle\[4\]"),
        ("angle[4](u[0:2])", r"bit\[3\] cannot be cast to angle\[4\]"),
        ("bit[2](2.5)", "an integer is needed"),
        ("float[128](1)", "128 bits is not read"),
        ("float[16](1e5)", "overflows a narrow float"),
        ("float[16](300) * float[16](300)", "overflows a narrow float"),
        ("float(complex[float[32]](1im))", "a real number is needed"),
        ("int[u - 3](1)", "a width of at least 1"),
        ("u << -1", "cannot be evaluated"),
        ("u[3:0]", "holds no bits"),
        ("rotl(u, 0.5)", "cannot be evaluated"),
        ("popcount(-1)", "needs bits"),
        ("~true", "for a condition use !"),
    ],
)
def test_what_is_not_implemented_is_refused(expression, cause):
    with pytest.raises(ProgramError, match=cause):
        evaluate("angle[4] a = pi; uint[4] u = 3;", expression)
