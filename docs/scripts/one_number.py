"""Print the figures of docs/guides/one-number.md, and draw that of docs/theory/one-number.md.

    python -m docs.scripts.one_number [PART ...]

All the parts take about half an hour on one core.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from qiskit.circuit.library import UnitaryGate
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.stats import binom

import jaxqse as qse
from benchmarks.replica import learned_on, relaxing, replica_of
from jaxqse.cli._outputs import write_figure
from jaxqse.plots._figures import log_axes, new_figure, style, styled
from jaxqse.sequential import Learner, Schedule, simulate
from jaxqse.sequential.device._driver import simulated_counts

jax.config.update("jax_enable_x64", True)
CONSTANTS = [(2, 2e4, 100_000), (4, 8e5, 10_000), (16, 1.3e7, 500), (64, 2e9, 48)]
RIVALS = {2: (2000, [30, 800, 900, 2e4]), 4: (400, [300, 1700, 2000, 8e4])}
RIVALS[16] = 100, [1.5e4, 1.8e4, 1e5]
# d, queries, amplitude, the device's noise, the declared noise, and the runs.
COVERAGE = [
    *((2, 2e4, a, None, None, 150) for a in (0, 1e-3, 1)),
    (2, 2e4, 0.6, None, None, 250),
    (2, 1e6, 1e-3, None, None, 150),
    (4, 8e4, 0.6, None, None, 150),
    (2, 1e5, 0.6, "depolarizing:0.002", "depolarizing:0.002", 250),
    (2, 1e5, 0.6, "amplitude_damping:0.005", "amplitude_damping:0.005", 250),
    (2, 1e5, 0, "amplitude_damping:0.005", "amplitude_damping:0.005", 150),
    (4, 1e6, 0.6, "amplitude_damping:0.005", "depolarizing:0.002", 150),
    (2, 1e5, 0.6, "dephasing:0.02", "depolarizing:0.002", 250),
    *((2, 2e4, 0.6, f"depolarizing:{p}", None, 250) for p in (0.001, 0.003, 0.01)),
    (2, 2e4, 0.6, "amplitude_damping:0.01", None, 600),
    *((2, 2e4, a, "amplitude_damping:0.005", None, 150) for a in (0, 1e-3, 1)),
    (4, 8e4, 0.6, "dephasing:0.002", None, 150),
    (2, 500, 0.6, None, None, 250),
    *((2, 500, a, "depolarizing:0.03", None, 250) for a in (0, 0.6, 1)),
]


def good(d):
    return np.arange(d) < d // 2


def gates(d, amplitude, count, seed=0):
    """Haar-random, but for the amplitude of column 0 on the first half of the levels."""
    normals = np.random.default_rng(seed).normal(size=(count, d, d, 2)) @ [1, 1j]
    for levels, size in ((good(d), amplitude), (~good(d), (1 - amplitude**2) ** 0.5)):
        normals[:, levels, 0] *= size / np.linalg.norm(normals[:, levels, 0], axis=1)[:, None]
    return np.linalg.qr(normals)[0]


def rms(errors):
    return float(np.mean(np.square(errors)) ** 0.5)


def measured(schedule, U, noise=None):
    return np.ravel(simulate(jax.random.key(1), U, schedule, noise=noise, column=0).values)


def from_state(schedule, U, noise=None):
    """The amplitude of the state's estimate, less its bias, as a learner gives it."""
    d, leak = schedule.d, schedule.infidelity() / (schedule.d - 1)
    states = np.asarray(simulate(jax.random.key(2), U, schedule, noise=noise, column=0).states)
    weight = (abs(states[:, 0]) ** 2) @ good(d)
    return np.clip((weight - leak * (d // 2)) / (1 - leak * d), 0, 1) ** 0.5


def constants():
    print(
        "d, n, runs; n × the error of an amplitude of 0.6, as predicted, and the state's forecast"
    )
    for d, n, runs in CONSTANTS:
        U, schedule = gates(d, 0.6, runs), Schedule(d, int(n), projector=good(d))
        errors = measured(schedule, U) - 0.6
        doubt = np.std(errors**2) / rms(errors) / 2 / runs**0.5
        state = (Schedule(d, int(n)).infidelity() / (2 * d - 2)) ** 0.5 * 0.8
        found = n * np.array([rms(errors), doubt, schedule.error(U[0, :, 0]), state])
        print(d, n, runs, "{:.2f} ± {:.2f}, {:.2f}, {:.0f}".format(*found), flush=True)


def expectations():
    print("d, n, runs; n × the error of a random observable, in its standard deviations")
    for (d, n, _), runs in zip(CONSTANTS, (10_000, 10_000, 300, 24), strict=True):
        matrix = np.random.default_rng(d).normal(size=(d, d, 2)) @ [1, 1j]
        matrix += matrix.conj().T
        U = np.asarray(qse.haar_unitary(jax.random.key(d), d, runs))
        images = U[:, :, 0] @ matrix.T
        means = (U[:, :, 0].conj() * images).sum(1).real
        deviations = np.linalg.norm(images - means[:, None] * U[:, :, 0], axis=1)
        errors = measured(Schedule(d, int(n), observable=matrix), U) - means
        print(d, n, runs, f"{n * rms(errors / deviations):.2f}", flush=True)


def rivals():
    print("d, n; at each amplitude, the error over the state's, and over counting's")
    for d, (runs, budgets) in RIVALS.items():
        for n in map(int, budgets):
            state = Schedule(d, n)
            small = np.minimum(
                (state.infidelity() / (d - 1)) ** 0.5 * np.array([0.3, 1, 3, 10]), 0.5
            )
            amplitudes = [*small, 0.6, (1 - small[2] ** 2) ** 0.5]
            U = np.concatenate([gates(d, a, runs, k) for k, a in enumerate(amplitudes)])
            ours = measured(Schedule(d, n, projector=good(d)), U).reshape(-1, runs)
            theirs, counts = from_state(state, U).reshape(-1, runs), np.arange(n + 1)
            for a, x, y in zip(amplitudes, ours, theirs, strict=True):
                counting = (binom.pmf(counts, n, a * a) @ ((counts / n) ** 0.5 - a) ** 2) ** 0.5
                print(d, n, f"{a:.3g}: {rms(x - a) / rms(y - a):.2f} {rms(x - a) / counting:.2f}")


def saving():
    print(
        "d, noise, n, runs; the queries that the state's estimate and counting would need, over n"
    )
    for d, n, runs in ((2, 10**6, 4000), (4, 4 * 10**6, 2000), (16, 64 * 10**6, 200)):
        U, noise = gates(d, 0.6, runs), "depolarizing:0.002"
        error = rms(measured(Schedule(d, n, noise, projector=good(d)), U, noise) - 0.6)
        state = rms(from_state(Schedule(d, n, noise), U, noise) - 0.6)
        print(
            d, noise, n, runs, f"{(state / error) ** 2:.1f} {0.16 / n / error**2:.0f}", flush=True
        )


def summary(estimates, truths, projector):
    """The coverage, the share of alarms, the error, and half of the median interval over that."""
    values = [estimate.amplitude(projector) for estimate in estimates]
    low, high = np.array([value.interval() for value in values]).T
    error = rms(np.array([float(value) for value in values]) - truths)
    covered, alarms = (
        np.mean((low <= truths) & (truths <= high)),
        np.mean([not x.fits for x in estimates]),
    )
    return f"{covered:.3f} {alarms:.3f} {error:.2g} {np.median(high - low) / 2 / (error or 1):.1f}"


def coverage():
    print(
        "d, n, amplitude, noise, declared, runs; covered, alarms, error, half-interval over error"
    )
    rng = np.random.default_rng(0)
    for d, n, a, noise, declared, runs in COVERAGE:
        schedule, estimates = Schedule(d, int(n), declared, projector=good(d)), []
        channel = Schedule(d, 1, noise).noise
        for U in gates(d, a, runs):
            learner = Learner(schedule)
            while not learner.done:
                learner.tell(simulated_counts(learner.ask(), U, channel, rng))
            estimates.append(learner.estimate())
        print(d, n, a, noise, declared, runs, summary(estimates, a, good(d)), flush=True)


def devices():
    print("device, amplitude, runs; as for coverage, and then the same off the state's estimate")
    cases = {
        "Manila": (replica_of(FakeManilaV2(), 1), 150),
        "Manila, pulses off": (replica_of(FakeManilaV2(), 1).miscalibrated(0.02, 0.01), 150),
        "two relaxing qubits": (relaxing(2, 1e-4).miscalibrated(0.02, 0.01, 0.02), 24),
    }
    for name, (backend, runs) in cases.items():
        d = 2**backend.count
        chosen = list(map(UnitaryGate, gates(d, 0.6, runs)))
        truths = np.array([np.linalg.norm(backend.true_gate(x)[good(d), 0]) for x in chosen])
        for count, options in ((runs, {"projector": good(d)}), (runs // 3, {})):
            found = [learned_on(backend, x, 120_000, column=0, **options) for x in chosen[:count]]
            print(name, count, list(options), summary(found, truths[:count], good(d)), flush=True)


def figure():
    """Brassard's error depends on where the amplitude falls among its points, so take many n."""
    curves = {
        "this protocol": ("sequential", np.geomspace(1e3, 1e7, 13), 1, 128),
        "the paper's probe": ("analytic", np.geomspace(1e3, 1e7, 9), 1, 10**4),
        "counting": ("counting", np.geomspace(1e3, 1e7, 9), 1, 10**4),
        "Brassard's method, with U†": ("brassard", np.geomspace(1e3, 1e7, 9), 24, 10**4),
    }
    with styled():
        drawing, (axes,) = new_figure()
        for k, (label, (method, budgets, near, shots)) in enumerate(curves.items()):
            grid = np.outer(budgets, np.linspace(1, 1.05, near)).round().astype(int)
            options = {"task": "amplitude", "amplitude": 0.6, "shots": shots}
            rows = qse.sweep(16, grid.ravel().tolist(), method, **options).rows
            errors = np.reshape([row["quantile_90"] for row in rows], grid.shape).mean(1)
            print(label, (errors * grid.mean(1)).round(1), flush=True)
            axes.plot(errors, grid.mean(1), label=label, **style(k))
        log_axes(axes).set(xlabel="error ε of 90 % of runs", ylabel="queries")
        axes.set_title("An amplitude of 0.6, at d = 16")
        axes.legend()
    write_figure(drawing, Path(__file__).parents[1] / "figures" / "one-number.png")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the model does not fit")
    PARTS = constants, expectations, rivals, saving, coverage, devices, figure
    for part in PARTS:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
