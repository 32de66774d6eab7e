"""Print the table of docs/guides/devices.md on faulty known gates, and its other figures.

    python -m docs.scripts.device_errors [CASE ...] [--runs N] [--aer]

`run` drives a replica, whose probabilities are first checked against Aer's. `--aer` uses Aer,
which is far slower. All the cases take about twenty minutes on one core.
"""

import argparse
import warnings

import jax
import numpy as np
from qiskit.circuit.library import SXGate, UnitaryGate, XGate
from qiskit.quantum_info import random_unitary
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2

import jaxqse as qse
from benchmarks.bench_device import check_replica
from benchmarks.replica import learned_on, relaxing, replica_of


def perfect(count=1, damping=0.0):
    return relaxing(count, damping, misread=(0, 0), excited=0)


def manila():
    return replica_of(FakeManilaV2(), 1)


def kingston():
    return replica_of(FakeKingston(), 2)


def planned():
    return qse.plan(2, 3e-4, method="sequential", noise="depolarizing:0.002").schedule


# The device, its coherent errors, U (None for random gates), the budget and the runs.
CASES = {
    "true": (perfect, {}, SXGate(), 120_000, 200),
    "sx": (perfect, {"over_rotation": 0.02}, SXGate(), 120_000, 200),
    "x": (perfect, {"over_rotation": 0.02}, XGate(), 120_000, 200),
    "phase": (perfect, {"phase": 0.01}, None, 120_000, 200),
    "angle": (perfect, {"over_rotation": 0.02}, SXGate(), 12_000, 200),
    "manila": (manila, {"over_rotation": 0.02, "phase": 0.01}, None, 120_000, 200),
    "planned": (lambda: perfect(1, 0.00075), {}, None, planned, 200),
    "pair": (lambda: perfect(2), {}, None, 100_000, 40),
    "zz": (lambda: perfect(2), {"zz": 0.02}, None, 100_000, 40),
    "kingston": (
        kingston,
        {"over_rotation": 0.02, "phase": 0.01, "zz": 0.02},
        None,
        100_000,
        40,
    ),
}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def row(name, runs, on_aer):
    device, errors, gate, budget, usual = CASES[name]
    replica, found = device().miscalibrated(**errors), []
    options = {"schedule": budget()} if callable(budget) else {"queries": budget}
    check_replica(replica)
    backend = replica.aer() if on_aer else replica
    for seed in range(runs or usual):
        if on_aer:
            backend.set_options(seed_simulator=seed)
        U = gate or UnitaryGate(random_unitary(2**replica.count, seed=seed))
        estimate, truth = learned_on(backend, U, **options), replica.true_gate(U)[:, 0]
        error = np.linalg.norm(estimate.state - np.vdot(truth, estimate.state) * truth)
        found.append([error, estimate.radius(), estimate.bias, not estimate.fits])
        found[-1].append(estimate.calibration.residue > 0)
        if gate:
            angle = estimate.error_angles(gate)["X"]
            true, (low, high) = (
                errors.get("over_rotation", 0) * (1 + (gate == XGate())),
                angle.interval(),
            )
            found[-1] += [angle.value - true, angle.error, low <= true <= high]
    error, radius, bias, alarms, echoes, *angles = np.array(found, float).T
    print(
        f"{name}: {len(error)} runs, rms error {rms(error):.5f}, mean radius {radius.mean():.5f}, "
        f"of which bias {bias.mean():.5f}, covered {np.mean(error <= radius):.1%}, "
        f"{alarms.sum():.0f} alarms, {echoes.sum():.0f} with a residue"
    )
    if angles:
        print(
            f"  the angle: rms error {rms(angles[0]):.5f}, standard error {angles[1].mean():.5f}, "
            f"covered {angles[2].mean():.1%}"
        )


def fine_amplitude(runs):
    """qiskit-experiments' own calibration of `sx`, with 12,000 pulses on the same device."""
    from qiskit_experiments.library import FineSXAmplitude

    aer, errors = perfect().miscalibrated(over_rotation=0.02).aer(), []
    experiment = FineSXAmplitude([0], backend=aer)
    experiment.analysis.set_options(plot=False)
    shots = 12_000 // sum(circuit.count_ops().get("sx", 0) for circuit in experiment.circuits())
    for seed in range(1, (runs or 100) + 1):
        data = experiment.run(backend_run=True, shots=shots, seed_simulator=10**6 * seed)
        found = data.block_for_results().analysis_results("d_theta", dataframe=True)
        errors.append(found.iloc[0].value.nominal_value - 0.02)
    print(f"FineSXAmplitude: {len(errors)} runs, rms error {rms(errors):.5f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "the model does not fit")
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=[*CASES, "fine"])
    parser.add_argument("--runs", type=int)
    parser.add_argument("--aer", action="store_true")
    arguments = parser.parse_args()
    for case in arguments.cases:
        if case == "fine":
            fine_amplitude(arguments.runs)
        else:
            row(case, arguments.runs, arguments.aer)
