"""Print the table of docs/circuits.md: the two-qubit gate error at which plain copies win.

Aer's density-matrix method gives each outcome's exact probability, with a depolarizing error after
every CX and CZ and no other error. Plain copies need no such gate.
"""

import jax
import numpy as np
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.interpolate import CubicSpline
from scipy.stats import unitary_group

import jaxqse as qse
from jaxqse.circuits import experiment

QUERIES = (2, 3, 4, 5, 6)
BUDGET = 1200  # queries, over all the shots of one circuit
UNITARIES = 24
FAULTS = np.array([0, 0.1, 0.2, 0.35, 0.6, 1])  # the strength times the number of gates
INFIDELITY_PER_STRENGTH = 3 / 4  # a two-qubit gate's average infidelity, as devices report it
PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def bloch(states):
    return np.einsum("...a,kab,...b->...k", states.conj(), PAULIS, states).real


def with_probabilities(circuit):
    """The circuit, saving the probability of each value of its register in place of a readout."""
    read = {step.clbits[0]: step.qubits[0] for step in circuit.data if step.name == "measure"}
    bare = circuit.copy_empty_like()
    for step in circuit.data:
        if step.name != "measure":
            bare.append(step)
    bare.save_probabilities([read[bit] for bit in circuit.clbits])
    return bare


def infidelities(chances, nodes, truth, shots):
    """The mean infidelity of one shot, and of the mean Bloch vector of many.

    An inconclusive shot is a blind guess alone, and is dropped among many. The second figure is a
    bias, plus a variance to first order in 1/shots.
    """
    vectors, target = bloch(nodes), bloch(truth)
    mean = chances @ vectors
    length = np.linalg.norm(mean)
    sideways = chances @ (1 - (vectors @ mean / length) ** 2)
    bias = (1 - mean @ target / length) / 2
    return (1 - mean @ target) / 2, bias + sideways / (4 * length**2 * shots)


def crossing(strengths, ours, copies):
    """The gate infidelity at which ours reaches that of copies, in words."""
    if ours[0] >= copies:
        return "never ahead"
    strength = CubicSpline(strengths, ours).solve(copies, extrapolate=False)[0]
    return f"{100 * INFIDELITY_PER_STRENGTH * strength:.2g} %"


def row(n):
    probe = qse.Probe.optimal(2, n)
    unitaries = unitary_group.rvs(2, size=UNITARIES, random_state=0)
    runs = [experiment(probe, U) for U in unitaries]
    circuits, nodes = [with_probabilities(e.circuit) for e in runs], runs[0].decode({0: 1}).nodes
    strengths, means = FAULTS / runs[0].two_qubit_gates, []
    for strength in strengths:
        model = NoiseModel()
        model.add_all_qubit_quantum_error(depolarizing_error(strength, 2), ["cx", "cz"])
        simulator = AerSimulator(method="density_matrix", noise_model=model, max_parallel_threads=1)
        result = simulator.run(circuits, shots=1).result()
        chances = [result.data(j)["probabilities"][: len(nodes)] for j in range(UNITARIES)]
        pairs = zip(chances, unitaries, strict=True)
        means.append(np.mean([infidelities(c, nodes, U[:, -1], BUDGET / n) for c, U in pairs], 0))
    one, many = np.transpose(means)
    cells = [n, runs[0].two_qubit_gates, f"{one[0]:.3f}", f"{1 / (n + 2):.3f}"]
    cells += [crossing(strengths, one, 1 / (n + 2)), f"{many[0] * (BUDGET + 2):.2f}"]
    return [*cells, crossing(strengths, many, 1 / (BUDGET + 2))]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| n | gates | one shot | n copies | even at | many shots / copies | even at |")
    for n in QUERIES:
        print("|", " | ".join(map(str, row(n))), "|", flush=True)
