"""A random program as OpenQASM 3 and 2, and as a circuit of Qiskit, Cirq and PennyLane."""

import numpy as np
import pytest

from tests.inputs.random_programs import WIDTH, Call, Gate, Loop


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
