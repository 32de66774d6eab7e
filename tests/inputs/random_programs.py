"""Random programs of gates, modifiers and loops, and a dense simulator that reads no text."""

import random
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, fractional_matrix_power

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
