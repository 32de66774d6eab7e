"""Print the table of docs/guides/combining.md: how `combine` does on counts with undeclared errors.

Aer's density-matrix method gives each gate's exact distribution of bit strings, after `transpile`
on a fake backend. Each trial draws counts from it, and calls `decode` and `combine`.
"""

import warnings

import jax
import numpy as np
from gate_errors import with_probabilities
from qiskit import transpile
from qiskit.circuit.library import UGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.noise.device import basic_device_readout_errors
from qiskit_ibm_runtime import SamplerV2, fake_provider
from scipy.stats import chi2

import jaxqse as qse

GATES, REPEATS = 50, 4  # of each kind, random and near the poles; and the trials of each gate
USES = (1200, 12000)
ERRORS = ("none", "depolarizing 2 %", "readout 1 %", "readout 4 %", "FakeKingston")
# Four queries need seven qubits, and FakeManilaV2 has five.
CASES = [(2, name) for name in (*ERRORS, "FakeManilaV2")]
CASES += [(4, name) for name in (*ERRORS, "FakeJakartaV2")]


def gates():
    """Haar-random gates, and then gates whose state is within an angle of 0.15 of a pole."""
    rng = np.random.default_rng(0)
    near = np.abs(rng.uniform(0, 0.15, GATES) - np.pi * (np.arange(GATES) % 2))
    polar = np.append(np.arccos(rng.uniform(-1, 1, GATES)), near)
    return [UGate(theta, *rng.uniform(0, 2 * np.pi, 2), label="U") for theta in polar]


def misread(chances, matrices):
    """The chances after bit j is read through matrices[j][true, read]."""
    for bit, matrix in enumerate(matrices):
        chances = np.einsum("atb,tr->arb", chances.reshape(-1, 2, 2**bit), matrix).ravel()
    return np.maximum(chances, 0) / np.maximum(chances, 0).sum()


def exact(circuits, model):
    simulator = AerSimulator(method="density_matrix", noise_model=model, max_parallel_threads=1)
    result = simulator.run([with_probabilities(c) for c in circuits], shots=1).result()
    return [result.data(j)["probabilities"] for j in range(len(circuits))]


def on_backend(circuits, backend):
    """Exact chances on a fake backend, of which a few are checked against SamplerV2's counts."""
    circuits = transpile(circuits, backend, seed_transpiler=0, num_processes=1)
    errors = basic_device_readout_errors(target=backend.target)
    readout = {qubits[0]: error.probabilities for qubits, error in errors}
    found = []
    before_readout = exact(circuits, NoiseModel.from_backend(backend))
    for circuit, chances in zip(circuits, before_readout, strict=True):
        read = {step.clbits[0]: step.qubits[0] for step in circuit.data if step.name == "measure"}
        qubits = [circuit.find_bit(read[bit]).index for bit in circuit.clbits]
        found.append(misread(chances, [readout.get(qubit, np.eye(2)) for qubit in qubits]))

    sampler = SamplerV2(backend, options={"simulator": {"seed_simulator": 0}})
    results = sampler.run(circuits[::40], shots=50_000).result()
    for result, chances in zip(results, found[::40], strict=True):
        counts = np.bincount(result.join_data().array[:, 0], minlength=len(chances))
        expected = 50_000 * chances
        assert chi2.sf(((counts - expected) ** 2 / expected).sum(), len(counts) - 1) > 1e-3
    return found


def distributions(experiments, name):
    """Each experiment's chance of each value of its register."""
    circuits = [e.circuit for e in experiments]
    if name.startswith("Fake"):
        return on_backend(circuits, getattr(fake_provider, name)())
    model, size = NoiseModel(), 0 if name == "none" else float(name.split()[1]) / 100
    if name.startswith("depolarizing"):
        model.add_all_qubit_quantum_error(depolarizing_error(size, 1), "U")
    flip = size * name.startswith("readout")
    matrices = [np.array([[1 - flip, flip], [flip, 1 - flip]])] * circuits[0].num_clbits
    return [misread(chances, matrices) for chances in exact(circuits, model)]


def trial(experiment, chances, truth, shots, rng):
    """Both infidelities, the radius, the bias, the alarm, and whether each error bar covers."""
    decoded = experiment.decode(dict(enumerate(rng.multinomial(shots, chances).tolist())))
    estimate = qse.combine(decoded)
    eigenvector = np.linalg.eigh((decoded.nodes.T * decoded.counts) @ decoded.nodes.conj())[1][:, 1]
    ours, plain = 1 - np.abs(np.array([estimate.state, eigenvector]) @ truth.conj()) ** 2
    values = [
        (estimate.expectation("Z"), abs(truth[0]) ** 2 - abs(truth[1]) ** 2),
        (estimate.expectation("X"), 2 * (truth[0].conj() * truth[1]).real),
        (estimate.amplitude("1"), abs(truth[1])),
    ]
    ends = [(*map(float, value.interval(0.95)), true) for value, true in values]
    radius = float(estimate.radius(0.95))
    covered = [ours <= radius**2, *(low <= true <= high for low, high, true in ends)]
    return ours, plain, radius, float(estimate.bias), not estimate.fits, *covered


def row(experiments, chances, truths, shots):
    """Each figure is the worse of the random gates' and that of the gates near the poles."""
    rng = np.random.default_rng(1)
    trials = [
        [trial(*each, shots, rng) for _ in range(REPEATS)]
        for each in zip(experiments, chances, truths, strict=True)
    ]
    ours, plain, radius, bias, alarm, *covered = (
        np.reshape(trials, (2, GATES * REPEATS, -1)).mean(1).T
    )
    return [
        f"{np.sqrt(ours).max():.4f}",
        f"{np.sqrt(ours / plain).max():.2f}",
        f"{(radius / np.sqrt(ours)).max():.1f}",
        f"{bias.max():.3f}",
        f"{covered[0].min():.3f}",
        f"{np.min(covered[1:]):.3f}",
        f"{alarm.mean():.3f}",
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "the model does not fit")
    truths = [U.to_matrix()[:, 0] for U in gates()]
    print(
        "| n | errors | uses | rms | /eigenvector | radius/rms | bias | radius | values | alarms |"
    )
    for n, name in CASES:
        experiments = [qse.circuits.experiment(qse.Probe.optimal(2, n), U) for U in gates()]
        chances = distributions(experiments, name)
        for uses in USES:
            cells = [n, name, f"{uses:,}", *row(experiments, chances, truths, uses // n)]
            print("|", " | ".join(map(str, cells)), "|", flush=True)
