"""The circuits' sizes, transpiled to `u` and `cx` with full connectivity, and their build times."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import Statevector

import jaxqse as qse
from benchmarks.harness import Row, agree, once
from jaxqse._core._cache import clear_cache
from jaxqse.circuits import experiment, probe_circuit
from jaxqse.circuits._measurement import measurement

MOST_CX = {2: 15, 4: 150, 12: 2000}
PROBE_SHARE = 0.1  # of the CX of a dense preparation
MOST_SECONDS = {32: 10}


def basic(circuit):
    return transpile(circuit, basis_gates=["u", "cx"], optimization_level=1, seed_transpiler=0)


def within(count, most):
    if count > most:
        raise RuntimeError(f"{count} CX, where the target is {most}")
    return count


def probe_row(n):
    probe = qse.Probe.optimal(2, n)
    vector = np.asarray(qse.network.probe_mps(probe).to_vector())
    agree(Statevector(probe_circuit(probe)).data, vector, 1e-10)
    dense = QuantumCircuit(n)
    dense.prepare_state(vector)
    theirs, peer_seconds = once(basic, dense)
    ours, seconds = once(lambda: basic(probe_circuit(probe)))
    peer_cx = theirs.count_ops()["cx"]
    cx = within(ours.count_ops()["cx"], PROBE_SHARE * peer_cx if n == 12 else peer_cx)
    notes = {"cx": cx, "peer's cx": peer_cx}
    return Row(f"probe circuit, d=2, n={n}", seconds, "prepare_state", peer_seconds, notes=notes)


def experiment_row(probe):
    d, n = probe.d, probe.queries
    U = RYGate(1.0, label="U") if d == 2 else QuantumCircuit(2)
    clear_cache()
    built, seconds = once(experiment, probe, U)
    circuit = basic(built.circuit)
    cx = within(circuit.count_ops()["cx"], MOST_CX.get(n, np.inf) if d == 2 else np.inf)
    notes = {"qubits": built.width, "cx": cx, "depth": circuit.depth()}
    notes["outcomes"] = len(measurement(probe.split).nodes)
    case = f"build an experiment, d={d}, n={n}, L={probe.L}"
    return Row(case, seconds, target_seconds=MOST_SECONDS.get(n), notes=notes)


def run(quick):
    experiment(qse.Probe.optimal(2, 1), RYGate(1.0, label="U"))  # imports are not timed
    yield probe_row(8 if quick else 12)
    for n in (2, 4, 12) if quick else (2, 3, 4, 6, 8, 12, 16, 32):
        yield experiment_row(qse.Probe.optimal(2, n))
    for n in (4,) if quick else (4, 5, 7):
        yield experiment_row(qse.Probe.optimal(4, n, L=1))
