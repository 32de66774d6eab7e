"""OpenQASM 3 as people write it."""

import numpy as np
import pytest
from numpy import pi
from numpy.testing import assert_allclose

import jaxqse as qse
from jaxqse._core._errors import LimitError

pytest.importorskip("qiskit")

HEAD = 'OPENQASM 3.0; include "stdgates.inc"; qubit[4] q; bit[4] c;\n'


def turned(angle):
    """The state after ry(angle) on qubit 0."""
    return np.pad([np.cos(angle / 2), np.sin(angle / 2)], (0, 14))


@pytest.mark.parametrize(
    ("setup", "expression", "angle"),
    [
        ("", "-2**2 + 2**3**0 + 2**-1", -1.5),
        ("", "4/2 + 1.0/2 + 7 % 4 + mod(7, 4) + pow(2, 0.5)", 8.5 + 2**0.5),
        ("", "τ/8 + ℇ + tau - 2*π - euler", pi / 4),
        ("", "arcsin(1) + arctan(1) + sqrt(4) + log(exp(2)) + cos(0) + sin(0)", 5 + 0.75 * pi),
        ("", "floor(-1.5) + ceiling(1.2) + int(-2.7) + float(3)/2", -0.5),
        ("", "0x10 + 0b11 + 0o7 + 1_0 + .5e1", 41),
        ("complex z = 1 + 2im;", "imag(z*z) + real(sqrt(z - z - 4))", 4),
        ("float t = 1;", "t/2", 0.5),
        ("gate g(t) a { ry(t/2) a; } g(1) q[0];", "0", 0.5),
        ("int k = 7/2;", "k", 3),
        ("int k = 1; k += 2; k *= 3; k <<= 1; k **= 2; k /= 100;", "k", 3),
        ("uint[4] u = 5; u[3] = 1;", "~u", 2),
        ('bit[4] b = "0110"; b[0:1] = "01";', "int(b) + popcount(rotl(b, 2))", 7),
        ('bit[4] b = "1001";', "int[4](b) + int(b << 1) + int(rotr(b, 1))", -7 + 2 + 12),
        ("angle[3] a = 1;", "a", pi / 4),
        ("angle[3] a = 3*pi/4;", "a/2", pi / 4),
        ("angle a = pi/2;", "a/2 + a", 0.75 * pi),
        ("array[float, 2, 2] m = {{1, 2}, {3, 4}}; m[1, 0] = 5;", "m[1][0]/m[0, -1]", 2.5),
        ("array[int, 3] a = {1, 2, 3}; array[int, 3] b = a; b[0] = 9;", "a[0] + sizeof(a)", 4),
        ("int k = 1; { int k = 2; k = 3; } if (true) { k += 1; }", "k", 2),
        ("float t = 0; for float x in {0.5, 1} t += x;", "t", 1.5),
        ("int k = 0; for int i in [5:-2:0] k += i; for uint i in [1:0] k = 0;", "k", 9),
        ("int k = 0; while (k < 9) { k += 1; if (k < 3) continue; break; }", "k", 3),
        ("int k = 0; for int i in [0:10**30] { if (i == 3) break; k += i; }", "k", 3),
        ("int k = 2; switch (k) { case 0, 2 { k = 5; } default { k = 6; } }", "k", 5),
        ("def f(int n) -> int { if (n < 2) return 1; return n*f(n - 1); }", "f(4)", 24),
        ("def f(int k) { k = 5; } int k = 1; f(k);", "k", 1),
        ("def f(mutable array[int, 1] a) { a[0] = 5; } array[int, 1] b = {1}; f(b);", "b[0]", 5),
        ("const int k = 1; def f() -> int { return k; } int j; { int k = 2; j = f(); }", "j", 1),
        ("int k = 1; if (false && q[9] == 1) k = 2; else k = 3;", "k", 3),
    ],
)
def test_an_expression_has_its_value(read, setup, expression, angle):
    assert_allclose(read(f"{HEAD}{setup} ry({expression}) q[0];"), turned(angle), atol=1e-14)


@pytest.mark.parametrize(
    ("program", "bits"),
    [
        ("x q;", "1111"),
        ("x q[1:2];", "0110"),
        ("x q[1:-1];", "1110"),
        ("x q[:1]; x q[-1];", "1011"),
        ("x q[{0, 2}];", "0101"),
        ("let r = q[3:-1:0]; x r[0];", "1000"),
        ("let r = q[2:3] ++ q[{1, 0}]; x r[1:2];", "1010"),
        ("let a = q[2]; x a;", "0100"),
        ("x q[0]; cx q[0], q[2:3];", "1101"),
        ("x q[1]; cx q[0:1], q[2:3];", "1010"),
        ("x q[3/2];", "0010"),
        ("x q[0]; negctrl @ ctrl @ x q[1], q[0], q[2];", "0101"),
        ("negctrl(3) @ x q[0], q[1], q[2], q[3];", "1000"),
        ("uint[4] n = 6; for uint i in [0:3] if (bool(n[i])) x q[i];", "0110"),
        ("def f(qubit[2] r, int k) { x r[k]; } f(q[2:3], 1);", "1000"),
        ("def m(qubit a) -> bit { x a; return measure a; } c[0] = m(q[1]);", "0010"),
        ("gate g(n) a { for int i in [1:n] { x a; } } g(3) q[0];", "0001"),
        ("gate sxdg a { x a; } sxdg q[0];", "0001"),
        ("stretch s; duration d = 2*10ns; delay[s] q; box[d] { x q[0]; } barrier;", "0001"),
        ("x q[0]; measure q[0]; output bit o; o = measure q[1]; c[1] = o & c[0];", "0001"),
        ("x q[0]; x q[0]; reset q[0]; x q[1];", "0010"),
        ("x q[0]; end; x q[1];", "0001"),
        ("@hint 1\nx q[0];", "0001"),
        ("pow(1000001) @ x q[0];", "0001"),
        ("pow(0.5) @ x q[0]; sx q[0];", "0001"),
        ("inv @ pow(0.5) @ x q[0]; pow(0.5) @ inv @ x q[0];", "0000"),
        ("h q[0]; ctrl @ gphase(pi) q[0]; h q[0];", "0001"),
        ("gate g a { gphase(pi); } h q[0]; ctrl @ g q[0], q[1]; h q[0];", "0001"),
        ("gate g a { p(3*pi/2) a; } h q[0]; pow(0.5) @ g q[0]; t q[0]; h q[0];", "0000"),
    ],
)
def test_a_program_reaches_its_basis_state(read, program, bits):
    assert_allclose(read(HEAD + program), np.eye(16)[int(bits, 2)], atol=1e-14)


def test_many_controls_need_no_wide_matrix(read):
    controls = ", ".join(f"q[{k}]" for k in range(15))
    state = read(f"OPENQASM 3; qubit[16] q; x q[0:14]; ctrl(15) @ x {controls}, q[15];")
    assert state[-1] == 1


def test_a_wide_gate_has_whole_powers(read):
    names = ", ".join("abcdefg")
    wires = ", ".join(f"q[{k}]" for k in range(7))
    gate = f"gate w {names} {{ ry(0.5) a; }}"
    state = read(f"OPENQASM 3; qubit[7] q; {gate} pow(-3) @ w {wires};")
    assert_allclose(state[:16], turned(-1.5), atol=1e-15)


def test_physical_qubits_make_a_register_up_to_the_highest(read):
    assert_allclose(read("OPENQASM 3; x $1; barrier $2;"), np.eye(8)[2])
    state = read("OPENQASM 3; x $100; id $7;", warns="qubit 100, qubit 7")
    assert_allclose(state, [0, 0, 1, 0])


def test_an_included_file_is_run_and_its_faults_name_the_include(tmp_path):
    (tmp_path / "mine.inc").write_text("// mine\n\n\ngate flip a { x a; }\ngate bad a { no a; }")
    (tmp_path / "main.qasm").write_text(HEAD + 'include "mine.inc";\nflip q[1];')
    assert_allclose(qse.load(tmp_path / "main.qasm"), np.eye(16)[2])
    (tmp_path / "main.qasm").write_text(HEAD + 'include "mine.inc";\nbad q[1];')
    with pytest.raises(ValueError, match=r"line 2: gate 'no' .*reached from line 3"):
        qse.load(tmp_path / "main.qasm")


@pytest.mark.parametrize(
    ("program", "angle", "warning"),
    [
        ("ry(-3/2) q[0];", -1, r"line 2: .*-3/2 is -1.*1\.0/2"),
        ("const float t = 1/2;\nry(t) q[0];", 0, r"line 2: .*1\.0/2"),
        ("gate g a {\nry(1/2*pi) a; }\ng q[0];", 0, r"line 3: .*1\.0/2"),
        ("for int i in [0:3] ry(i/2) q[0];\nry(1/3) q[0];", 2, "line 2: .*likewise on line 3"),
        ("def f() -> float { return 3/2; } ry(f()) q[0];", 1, "3/2 is 1"),
        ("int k = ceiling(3/2); ry(k) q[0];", 1, "3/2 is 1"),
        ("ry(1.0/(2^3)) q[0];", 1, r"exclusive or.*\*\*"),
        ("ry(-1 % 3) q[0];", -1, "as in C"),
        ("angle a = -pi/2; ry(a/2) q[0];", 0.75 * pi, "declare it as a float"),
        ("uint[2] u = 5; ry(u) q[0];", 1, r"overflows uint\[2\]"),
        ("id q[0:4];", 0, "includes its end"),
        ("pragma vendor.noise 0.1", 0, "'vendor.noise 0.1' is ignored"),
        ("pow(0.5) @ ry(3*pi) q[0];", -pi / 2, "line 2: pow takes the principal power"),
        ("negctrl @ U(1, 0, 0) q[1], q[0];", 1, "line 2: .*global phase of U"),
        ("gate g a { U(1, 0, 0) a; }\npow(0.5) @ g q[0];", 0.5, "line 3: .*global phase of U"),
    ],
)
def test_a_likely_slip_is_warned_of_with_its_line(read, program, angle, warning):
    assert_allclose(read(HEAD + program, warns=warning), turned(angle), atol=1e-14)


DOUBLING = "gate g0(t) a { rx(t) a; }" + "".join(
    f"gate g{k + 1}(t) a {{ g{k}(t/2) a; g{k}(t/3) a; }}" for k in range(24)
)


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("c = measure q; if (c[0]) x q[1];", "branches on a mid-circuit measurement"),
        ("c = measure q; int k = int(c) + 1; while (k > 1) { }", "branches on a mid-circuit"),
        ("bit b = measure q[0]; switch (int(b)) { case 1 { } }", "branches on a mid-circuit"),
        ("c[0] = measure q[0]; rx(pi*c[0]) q[1];", "depends on a mid-circuit measurement"),
        ("let d = c[0:1]; d[0] = measure q[0]; if (c[0]) x q[1];", "bits that have an alias"),
        ("h q[0]; reset q[0];", "mid-circuit reset"),
        ("def m(qubit a) { reset a; } gate g a { m(a); } g q[0];", "cannot reset"),
        ("gate g a { x q[1]; } g q[0];", "only on its own qubits"),
        ("float t; rx(t) q[0];", "'t', which was given no value"),
        ("rx(t) q[0];", "'t' is not defined"),
        ("for int i in [0:1] { } x q[i];", "'i' is not defined"),
        ("const int k = 1; k = 2;", "cannot be assigned"),
        ("int q;", "'q' is already defined"),
        ("gate x a { }", "'x' is already defined"),
        ("x q[4];", "index 4 is out of range"),
        ("x q[0.5];", "an integer is needed"),
        ("x q[0:0:1];", "step of 0"),
        ("x c[0];", "a qubit is needed"),
        ("x $0;", "mixed with physical"),
        ("cx q[0], q[0];", "same qubit twice"),
        ("cx q[0:1], q[1:3];", "different sizes"),
        ("ctrl @ x q[0];", "takes 2 qubits"),
        ("rx q[0];", "takes 1 parameter "),
        ("h(q[0]);", "as in h q;"),
        ("def f(qubit a) { } f q[0];", "is a subroutine"),
        ("def f(qubit a) { } f(q);", "takes 1 qubits, not 4"),
        ("extern f() -> float; rx(f()) q[0];", "is extern"),
        ("cnot q[0], q[1];", "Braket's name"),
        ("rx(pi^2) q[0];", r"a power is written \*\*"),
        ("rx(1/0) q[0];", "cannot be evaluated"),
        ("rx(arccos(2)) q[0];", "arccos cannot be evaluated on 2"),
        ("rx((-1)**0.5) q[0];", "a real number is needed"),
        ("rx(1e999) q[0];", "not finite"),
        ("rx(2**2**40) q[0];", "too large"),
        ("pow(1e18) @ x q[0];", "too high a power"),
        ("defcal x $0 { }", "pulses"),
        ('include "absent.inc";', "cannot read 'absent.inc'"),
        ("bit[4000000000] b;", "past the limit"),
        ("#pragma braket noise bit_flip(0.1) q[0]", "has noise"),
        ("#pragma braket unitary([[1, 1], [0, 1]]) q[0]", "not unitary"),
        ("gate g a { g a; } g q[0];", "call itself"),
        ("int i = 0; while (i < 3) { x q; }", "changes no variable, so it is endless"),
        ("for i in [0:3] { }", "needs a type"),
        ("for int i in [0:9999] for int j in [0:9999] { }", "more than 2,000,000 steps"),
        pytest.param(DOUBLING + "g24(1) q[0];", "more than 2,000,000 steps", id="doubling"),
    ],
)
def test_a_refusal_names_its_line_and_cause(read, program, cause):
    with pytest.raises(ValueError, match=f"line 2: .*{cause}"):
        read(HEAD + program, ".qasm")


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("int i = 0; while (i >= 0) { i += 1; }", "has not ended after 100 passes"),
        ("def f(int n) { if (n > 0) { f(n - 1); f(n - 1); } } f(30);", "more than 100 times"),
        ("for int i in [0:99] { for int j in [0:i] { x q; } }", "the program expands to more"),
        ("array[int, 300] a; for int i in [0:9] { a = a; }", "the program expands to more"),
    ],
)
def test_a_program_that_runs_on_is_stopped(read, monkeypatch, program, cause):
    monkeypatch.setattr("jaxqse.inputs.qasm._version3.MAX_STEPS", 1000)
    monkeypatch.setattr("jaxqse.inputs.qasm._version3.MAX_REPEATS", 100)
    with pytest.raises(LimitError, match=f"line 2: .*{cause}"):
        read(HEAD + program)


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        ("qubit[1000001] r;", "past the limit of 1,000,000"),
        ("bit[1000001] c;", "past the limit of 1,000,000"),
        ("pow(2.0**33) @ x q[0];", "too high a power"),
        ("int i = 10; ry(i**1000000) q[0];", "too large"),
        ("qubit[11] r; gate g {0} {{ {1} }} pow(0.5) @ g {2};", "more than 10 qubits"),
    ],
)
def test_a_program_past_a_limit_is_a_limit_error(read, program, cause):
    names, wires = "abcdefghijk", ", ".join(f"r[{k}]" for k in range(11))
    program = program.format(", ".join(names), " ".join(f"x {x};" for x in names), wires)
    with pytest.raises(LimitError, match=f"line 2: .*{cause}"):
        read(HEAD + program)


def test_brackets_too_deep_to_parse_are_a_limit_error(read):
    with pytest.raises(LimitError, match="nests its brackets or sums too deeply"):
        read(f"{HEAD}rx({'(' * 2000}1{')' * 2000}) q[0];")


def test_a_while_loop_may_make_exactly_the_stated_passes(read, monkeypatch):
    monkeypatch.setattr("jaxqse.inputs.qasm._version3.MAX_REPEATS", 100)
    program = HEAD + "int i = 0; while (i < {}) i += 1; ry(0.01*i) q[0];"
    assert_allclose(read(program.format(100)), turned(1))
    with pytest.raises(LimitError, match="after 100 passes"):
        read(program.format(101))


def test_a_missing_semicolon_is_pointed_out(read):
    with pytest.raises(ValueError, match="line 3: unexpected 'h'; is a ';' missing"):
        read(HEAD + "h q[0]\nh q[1];")
