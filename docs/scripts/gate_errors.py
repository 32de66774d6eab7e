"""Print the table of docs/guides/circuits.md: the two-qubit gate error at which plain copies win.

Aer's density-matrix method gives each outcome's exact probability, with a depolarizing error after
every CX and CZ and no other error. Plain copies need no such gate. For many shots, counts are drawn
from those probabilities and given to `combine`.
"""

import warnings

import jax
import numpy as np
from numpy.polynomial import Polynomial
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.stats import unitary_group

import jaxqse as qse
from jaxqse.circuits import experiment

QUERIES = (2, 3, 4, 5, 6)
BUDGET = 1200  # queries, over all the shots of one circuit
UNITARIES, REPEATS = 48, 25
FAULTS = np.array([0, 0.1, 0.2, 0.35, 0.6, 1])  # the strength times the number of gates
INFIDELITY_PER_STRENGTH = 3 / 4  # a two-qubit gate's average infidelity, as devices report it


def with_probabilities(circuit):
    """The circuit, saving the probability of each value of its register in place of a readout."""
    read = {step.clbits[0]: step.qubits[0] for step in circuit.data if step.name == "measure"}
    bare = circuit.copy_empty_like()
    for step in circuit.data:
        if step.name != "measure":
            bare.append(step)
    bare.save_probabilities([read[bit] for bit in circuit.clbits])
    return bare


def infidelities(e, chances, truth, rng):
    """The mean infidelity of one shot, and of `combine` on a budget.

    An inconclusive shot alone is a blind guess.
    """
    chances = np.maximum(chances, 0) / np.maximum(chances, 0).sum()
    nodes = e.decode({0: 1}).nodes
    one = 1 / 2 - chances[: len(nodes)] @ (np.abs(nodes @ truth.conj()) ** 2 - 1 / 2)
    draws = rng.multinomial(BUDGET // e.probe.queries, chances, REPEATS).tolist()
    states = np.array([qse.combine(e.decode(dict(enumerate(draw)))).state for draw in draws])
    return one, 1 - np.mean(np.abs(states @ truth.conj()) ** 2)


def crossing(curve, copies):
    """The gate infidelity at which a curve over the strengths reaches that of copies, in words."""
    strengths = np.linspace(*curve.domain, 10_000)
    if curve(0) >= copies:
        return "never ahead"
    strength = strengths[curve(strengths) >= copies][0]
    return f"{100 * INFIDELITY_PER_STRENGTH * strength:.2g} %"


def row(n):
    probe = qse.Probe.optimal(2, n)
    unitaries = unitary_group.rvs(2, size=UNITARIES, random_state=0)
    runs = [experiment(probe, U) for U in unitaries]
    circuits, rng = [with_probabilities(e.circuit) for e in runs], np.random.default_rng(0)
    strengths, means = FAULTS / runs[0].two_qubit_gates, []
    for strength in strengths:
        model = NoiseModel()
        model.add_all_qubit_quantum_error(depolarizing_error(strength, 2), ["cx", "cz"])
        simulator = AerSimulator(method="density_matrix", noise_model=model, max_parallel_threads=1)
        result = simulator.run(circuits, shots=1).result()
        chances = [result.data(j)["probabilities"] for j in range(UNITARIES)]
        cases = zip(runs, chances, unitaries[:, :, -1], strict=True)
        means.append(np.mean([infidelities(*case, rng) for case in cases], 0))
    one, many = np.transpose(means)
    # The first curve is exact, and the second is smoothed over its sampling error.
    curves = Polynomial.fit(strengths, one, 5), Polynomial.fit(strengths, many, 2)
    cells = [n, runs[0].two_qubit_gates, f"{one[0]:.3f}", f"{1 / (n + 2):.3f}"]
    cells += [crossing(curves[0], 1 / (n + 2)), f"{curves[1](0) * (BUDGET + 2):.2f}"]
    return [*cells, crossing(curves[1], 1 / (BUDGET + 2))]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "the model does not fit")
    print("| n | gates | one shot | n copies | even at | many shots / copies | even at |")
    for n in QUERIES:
        print("|", " | ".join(map(str, row(n))), "|", flush=True)
