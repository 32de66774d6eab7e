"""Random circuits, written in five ways, against a dense simulator that reads no text.

JAXQSE_RANDOM_CIRCUITS=100 runs a hundred times as many.
"""

import os
import random
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from scipy.linalg import expm, fractional_matrix_power

import jaxqse as qse
from jaxqse.inputs.frameworks._objects import unwrap

pytest.importorskip("qiskit")

SEEDS = range(12 * int(os.environ.get("JAXQSE_RANDOM_CIRCUITS", "1")))
WIDTH = 4


class Angle(NamedTuple):
    """A constant plus multiples of named values."""

    constant: float
    terms: dict

    def __call__(self, values):
        return sum((factor * values[name] for name, factor in self.terms.items()), self.constant)

    def text(self, values):
        terms = (f" + {factor}*{values.get(name, name)}" for name, factor in self.terms.items())
        return f"{self.constant}{''.join(terms)}"


class Gate(NamedTuple):
    name: str
    parameters: list
    width: int
    body: list


class Call(NamedTuple):
    """`gate` is a `Gate` or a key of `PLAIN`. A modifier is "ctrl", "negctrl", "inv" or a power."""

    gate: object
    angles: list
    modifiers: list  # outermost first
    qubits: list

    def moved(self, shift):
        return self._replace(qubits=[(qubit + shift) % WIDTH for qubit in self.qubits])


class Loop(NamedTuple):
    """Its calls may use the counter `i` in angles. If `slides`, it is added to their qubits too."""

    counters: range
    slides: bool
    body: list

    def passes(self):
        return [(i, [call.moved(i * self.slides) for call in self.body]) for i in self.counters]


# The simulator. A matrix's first qubit is its most significant.

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
PLAIN = {  # the number of parameters and of qubits, and the matrix
    "x": (0, 1, lambda: X),
    "y": (0, 1, lambda: Y),
    "z": (0, 1, lambda: Z),
    "h": (0, 1, lambda: (X + Z) / np.sqrt(2)),
    "s": (0, 1, lambda: np.diag([1, 1j])),
    "rx": (1, 1, lambda angle: expm(-0.5j * angle * X)),
    "ry": (1, 1, lambda angle: expm(-0.5j * angle * Y)),
    "rz": (1, 1, lambda angle: expm(-0.5j * angle * Z)),
    "p": (1, 1, lambda angle: np.diag([1, np.exp(1j * angle)])),
    "rzz": (1, 2, lambda angle: expm(-0.5j * angle * np.kron(Z, Z))),
    "cx": (0, 2, lambda: np.eye(4)[[0, 1, 3, 2]]),
    "swap": (0, 2, lambda: np.eye(4)[[0, 2, 1, 3]]),
}


def product(body, width, values):
    total = np.eye(2**width, dtype=complex)
    for item in body:
        if isinstance(item, Loop):
            for i, calls in item.passes():
                total = product(calls, width, {"i": i}) @ total
            continue
        order = item.qubits + [qubit for qubit in range(width) if qubit not in item.qubits]
        index = np.arange(2**width).reshape([2] * width).transpose(order).ravel()
        wide = np.kron(matrix_of(item, values), np.eye(2 ** (width - len(item.qubits))))
        total[index] = wide @ total[index]
    return total


def matrix_of(call, values):
    angles = [angle(values) for angle in call.angles]
    if isinstance(gate := call.gate, Gate):
        U = product(gate.body, gate.width, dict(zip(gate.parameters, angles, strict=True)))
    else:
        U = PLAIN[gate][2](*angles)
    for modifier in reversed(call.modifiers):
        if modifier in ("ctrl", "negctrl"):
            on = np.diag([0, 1] if modifier == "ctrl" else [1, 0])
            U = np.kron(on, U) + np.kron(np.eye(2) - on, np.eye(len(U)))
        elif modifier == "inv":
            U = np.linalg.inv(U)
        else:  # turned a little, so that an eigenvalue of −1 has the phase +π
            U = fractional_matrix_power(U * np.exp(-1e-9j), modifier) * np.exp(1e-9j * modifier)
    return U


def expected(body, *, first_qubit_leftmost):
    state = product(body, WIDTH, {})[:, 0]
    return state if first_qubit_leftmost else state.reshape([2] * WIDTH).transpose().ravel()


# The generator.


def random_program(seed, *, any_power=False):
    """Gates and a body. The frameworks agree on a fractional power only of a bare, fixed gate."""
    rng, gates = random.Random(seed), []

    def angle(names):
        terms = {name: round(rng.uniform(-2, 2), 3) for name in names if rng.random() < 0.7}
        return Angle(round(rng.uniform(-4, 4), 3), terms)

    def call(width, names):
        own = [gate for gate in gates if gate.width <= width]
        if own and rng.random() < 0.6:
            gate = rng.choice(own)
            count, used = len(gate.parameters), gate.width
        else:
            gate = rng.choice([name for name in PLAIN if PLAIN[name][1] <= width])
            count, used, _ = PLAIN[gate]
        modifiers = []
        for _ in range(rng.choice([0, 1, 1, 2, 3])):
            choices = ["inv", rng.choice([-2, -1, 2, 3])] + ["ctrl", "negctrl"] * (used < width)
            if any_power or (gate in ("x", "y", "z", "s") and not modifiers):
                choices += [rng.choice([0.5, -0.5, 0.3, 1.7])] * 2
            modifiers.insert(0, rng.choice(choices))
            used += modifiers[0] in ("ctrl", "negctrl")
        angles = [angle(names) for _ in range(count)]
        return Call(gate, angles, modifiers, rng.sample(range(width), used))

    for number in range(3):
        names = rng.sample(["theta", "phi", "alpha", "p10", "p2"], rng.randint(0, 3))
        width = rng.randint(1, 3)
        gates.append(Gate(f"g{number}", names, width, [call(width, names) for _ in range(3)]))
    # Every qubit starts off the axes, so that each control and each phase shows.
    body = [Call(name, [angle([])], [], [q]) for q in range(WIDTH) for name in ("ry", "rz")]
    for _ in range(2):
        counters = rng.choice([range(2), range(1, 4, 2), range(3, 0, -1)])
        body.append(Loop(counters, rng.random() < 0.5, [call(WIDTH, ["i"])]))
        body.append(call(WIDTH, []))
    return gates, body


# The writers.


def statement(name, angles, qubits):
    return f"{name}{'(' + ', '.join(angles) + ')' if angles else ''} {', '.join(qubits)}"


def as_qasm_3(gates, body):
    def line(call, operand):
        words = [f"{m} @ " if isinstance(m, str) else f"pow({m}) @ " for m in call.modifiers]
        name = "".join(words) + getattr(call.gate, "name", call.gate)
        angles = [angle.text({}) for angle in call.angles]
        return statement(name, angles, map(operand.format, call.qubits)) + ";"

    lines = ['OPENQASM 3.0; include "stdgates.inc";', f"const int n = {WIDTH}; qubit[n] q;"]
    for gate in gates:
        head = statement(gate.name, gate.parameters, [f"a{k}" for k in range(gate.width)])
        lines += [f"gate {head} {{", *(line(call, "a{}") for call in gate.body), "}"]
    for item in body:
        if isinstance(item, Call):
            lines.append(line(item, "q[{}]"))
            continue
        counters, operand = item.counters, "q[({} + i) % n]" if item.slides else "q[{}]"
        lines.append(f"for int i in [{counters[0]}:{counters.step}:{counters[-1]}] {{")
        lines += [*(line(call, operand) for call in item.body), "}"]
    return "\n".join(lines)


# Version 2 has no modifiers, so its writer defines a gate for each way in which one is called.
# A plain gate is a change of basis, a diagonal gate on the last qubits, and the change undone.
DIAGONALISED = {
    "x": ("h A;", "p", "pi", "h A;"),
    "y": ("sx A;", "p", "pi", "sxdg A;"),
    "z": ("", "p", "pi", ""),
    "h": ("ry(-pi/4) A;", "p", "pi", "ry(pi/4) A;"),
    "s": ("", "p", "pi/2", ""),
    "rx": ("h A;", "rz", None, "h A;"),
    "ry": ("sx A;", "rz", None, "sxdg A;"),
    "rz": ("", "rz", None, ""),
    "p": ("", "p", None, ""),
    "rzz": ("cx A, B;", "rz", None, "cx A, B;"),
    "cx": ("h B;", "cp", "pi", "h B;"),
    "swap": ("cx B, A; h B;", "cp", "pi", "h B; cx B, A;"),
}
MANY_CONTROLS = """
gate ccG(t) a, b, c { cG(t/2) b, c; cx a, b; cG(-t/2) b, c; cx a, b; cG(t/2) a, c; }
gate cccG(t) a, b, c, d {
  cG(t/2) c, d; ccx a, b, c; cG(-t/2) c, d; ccx a, b, c; ccG(t/2) a, b, d;
}"""


def as_qasm_2(gates, body):
    definitions = {}

    def defined(gate, count, backwards):
        name = f"{gate.name}_{count}_{backwards}"
        if name not in definitions:
            controls, own = [f"c{k}" for k in range(count)], [f"a{k}" for k in range(gate.width)]
            calls = reversed(gate.body) if backwards else gate.body
            inner = " ".join(text(call, own, {}, controls, backwards) for call in calls)
            head = statement(name, gate.parameters, controls + own)
            definitions[name] = f"gate {head} {{ {inner} }}"
        return name

    def text(call, names, values, controls, backwards):
        qubits, k, flips = [names[qubit] for qubit in call.qubits], -1 if backwards else 1, ""
        for modifier in call.modifiers:
            if modifier in ("ctrl", "negctrl"):
                controls = [*controls, qubits.pop(0)]
                flips += f"x {controls[-1]}; " * (modifier == "negctrl")
            else:
                k *= -1 if modifier == "inv" else modifier
        angles = [angle.text(values) for angle in call.angles]
        if isinstance(call.gate, Gate):
            name = defined(call.gate, len(controls), k < 0)
            return flips + f"{statement(name, angles, controls + qubits)}; " * abs(k) + flips
        if k == 1 and not controls:
            return statement(call.gate, angles, qubits) + ";"
        before, diagonal, angle, after = DIAGONALISED[call.gate]
        operands = controls + (qubits if diagonal == "cp" else qubits[-1:])
        core = statement("c" * len(controls) + diagonal, [f"{k}*({angle or angles[0]})"], operands)
        filled = f"{before} {core}; {after}".replace("A", qubits[0]).replace("B", qubits[-1])
        return flips + filled + flips

    names = [f"q[{k}]" for k in range(WIDTH)]
    lines = [text(call, names, values, [], False) for call, values in unrolled(body)]
    library = [MANY_CONTROLS.replace("G", diagonal) for diagonal in ("p", "rz")]
    head = f'OPENQASM 2.0; include "qelib1.inc"; qreg q[{WIDTH}];'
    return "\n".join([head, *library, *definitions.values(), *lines])


def unrolled(body):
    for item in body:
        if isinstance(item, Call):
            yield item, {}
        else:
            yield from ((call, {"i": i}) for i, calls in item.passes() for call in calls)


def as_qiskit(gates, body):
    from qiskit import QuantumCircuit
    from qiskit.circuit.library import get_standard_gate_name_mapping

    def append(circuit, call, values):
        angles = [angle(values) for angle in call.angles]
        if isinstance(call.gate, Gate):
            inner = QuantumCircuit(call.gate.width, name=call.gate.name)
            for part in call.gate.body:
                append(inner, part, dict(zip(call.gate.parameters, angles, strict=True)))
            gate = inner.to_gate()
        else:
            gate = get_standard_gate_name_mapping()[call.gate].base_class(*angles)
        for modifier in reversed(call.modifiers):
            if modifier in ("ctrl", "negctrl"):
                # Synthesising a controlled gate is slow, so only the plain ones are.
                lazily = isinstance(call.gate, Gate) or len(call.modifiers) > 1
                gate = gate.control(1, ctrl_state=int(modifier == "ctrl"), annotated=lazily)
            elif modifier == "inv":
                gate = gate.inverse()
            else:
                gate = gate.power(modifier, annotated=isinstance(modifier, int))
        circuit.append(gate, call.qubits)

    circuit = QuantumCircuit(WIDTH)
    for item in body:
        native = isinstance(item, Loop) and not item.slides
        if native and not any(call.modifiers or call.gate in gates for call in item.body):
            with circuit.for_loop(item.counters) as i:
                for call in item.body:
                    append(circuit, call, {"i": i})
        else:
            for call, values in unrolled([item]):
                append(circuit, call, values)
    return circuit


def as_cirq(gates, body):
    cirq = pytest.importorskip("cirq")
    fixed = {"x": cirq.X, "y": cirq.Y, "z": cirq.Z, "h": cirq.H, "s": cirq.S}
    fixed |= {"cx": cirq.CNOT, "swap": cirq.SWAP}
    turned = {"rx": cirq.rx, "ry": cirq.ry, "rz": cirq.rz, "p": lambda t: cirq.Z ** (t / np.pi)}
    turned["rzz"] = lambda t: cirq.ZZPowGate(exponent=t / np.pi, global_shift=-0.5)

    def operation(call, qubits, values):
        angles, free = [angle(values) for angle in call.angles], [qubits[k] for k in call.qubits]
        controls = [free.pop(0) for modifier in call.modifiers if modifier in ("ctrl", "negctrl")]
        if isinstance(call.gate, Gate):
            inner = dict(zip(call.gate.parameters, angles, strict=True))
            parts = [operation(part, free, inner) for part in call.gate.body]
            result = cirq.CircuitOperation(cirq.FrozenCircuit(parts))
        else:
            result = (turned[call.gate](*angles) if angles else fixed[call.gate]).on(*free)
        for modifier in reversed(call.modifiers):
            if modifier in ("ctrl", "negctrl"):
                bit = int(modifier == "ctrl")
                result = result.controlled_by(controls.pop(), control_values=[bit])
            else:
                result **= -1 if modifier == "inv" else modifier
        return result

    qubits = cirq.LineQubit.range(WIDTH)
    return cirq.Circuit(operation(call, qubits, values) for call, values in unrolled(body))


def as_pennylane(gates, body):
    qml = pytest.importorskip("pennylane")
    plain = {"x": qml.X, "y": qml.Y, "z": qml.Z, "h": qml.H, "s": qml.S, "p": qml.PhaseShift}
    plain |= {"rx": qml.RX, "ry": qml.RY, "rz": qml.RZ, "rzz": qml.IsingZZ}
    plain |= {"cx": qml.CNOT, "swap": qml.SWAP}

    def operator(call, wires, values):
        angles, free = [angle(values) for angle in call.angles], [wires[k] for k in call.qubits]
        controls = [free.pop(0) for modifier in call.modifiers if modifier in ("ctrl", "negctrl")]
        if isinstance(call.gate, Gate):
            inner = dict(zip(call.gate.parameters, angles, strict=True))
            result = qml.prod(*(operator(part, free, inner) for part in reversed(call.gate.body)))
        else:
            result = plain[call.gate](*angles, wires=free)
        for modifier in reversed(call.modifiers):
            if modifier in ("ctrl", "negctrl"):
                result = qml.ctrl(result, controls.pop(), control_values=[modifier == "ctrl"])
            else:
                result = qml.adjoint(result) if modifier == "inv" else qml.pow(result, modifier)
        return result

    operators = [operator(call, range(WIDTH), values) for call, values in unrolled(body)]
    return qml.tape.QuantumScript(operators)


def assert_same_state(state, wanted, note):
    """The phase counts too, as a control would show it."""
    assert np.abs(state - wanted).max() < 1e-8, note


@pytest.mark.filterwarnings("ignore:.*takes the principal power")
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("write", "any_power"), [(as_qasm_2, False), (as_qasm_3, False), (as_qasm_3, True)]
)
def test_a_random_program_loads_to_the_simulated_state(tmp_path, write, any_power):
    for seed in SEEDS:
        gates, body = random_program(seed, any_power=any_power)
        text = write(gates, body)
        wanted = expected(body, first_qubit_leftmost=False)
        (tmp_path / "random.qasm").write_text(text)
        assert_same_state(qse.load(tmp_path / "random.qasm"), wanted, f"seed {seed}:\n{text}")


@pytest.mark.parametrize("write", [as_qiskit, as_cirq, as_pennylane])
def test_a_random_circuit_object_gives_the_simulated_state(write):
    for seed in SEEDS:
        gates, body = random_program(seed)
        circuit = write(gates, body)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            state = unwrap("the circuit", circuit).state()
        wanted = expected(body, first_qubit_leftmost=write is not as_qiskit)
        assert_same_state(state, wanted, f"seed {seed}")


def test_a_product_whose_factors_interleave_their_wires_keeps_them_in_order(qml):
    """PennyLane's own matrix of such a product is wrong. These seeds hold one."""
    for seed in (216, 459, 911, 1103):
        gates, body = random_program(seed)
        state = unwrap("the circuit", as_pennylane(gates, body)).state()
        assert_same_state(state, expected(body, first_qubit_leftmost=True), f"seed {seed}")
