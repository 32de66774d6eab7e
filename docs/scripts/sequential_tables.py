"""Print the tables of docs/guides/sequential.md. Name some on the command line to get only those.

All of them take about ten minutes on one core.
"""

import sys
import warnings

import jax
import numpy as np

import jaxqse as qse
from jaxqse.sequential import Learner, Schedule, simulate
from jaxqse.sequential.device._driver import simulated_counts

jax.config.update("jax_enable_x64", True)
RUNS = {2: 100_000, 4: 10_000, 16: 1000, 64: 50}
LEVELS = 0.95, 0.99, 0.999, 0.9999
# d, n, the true noise, and the runs. The schedule is told of no noise.
COVERAGE = [
    (2, 20_000, "depolarizing:0", 600),
    (4, 80_000, "depolarizing:0", 200),
    *(
        (2, 20_000, f"{kind}:{p}", 200)
        for p in (0.01, 0.002)
        for kind in ("depolarizing", "dephasing", "amplitude_damping")
    ),
]


def infidelities(schedule, runs, noise=None):
    """One run on each of so many Haar-random gates."""
    first, second = jax.random.split(jax.random.key(schedule.queries % 2**31))
    gates = qse.haar_unitary(first, schedule.d, runs)
    return np.ravel(simulate(second, gates, schedule, noise=noise).infidelities)


def constants():
    print("d, n/d², runs, nε/d^1.5 ± its error, predicted, shares within the predicted radii")
    rows = []
    for d, runs in RUNS.items():
        for n in (5000 * d * d, 50_000 * d * d):
            schedule = Schedule(d, n)
            s = infidelities(schedule, runs)
            found, predicted = (n * x**0.5 / d**1.5 for x in (s.mean(), schedule.infidelity()))
            error = found * s.std() / s.mean() / runs**0.5 / 2
            covered = [np.mean(s < schedule.radius(x) ** 2).item() for x in LEVELS]
            print(d, n // d**2, runs, f"{found:.2f} ± {error:.2f} {predicted:.2f} {covered}")
            rows.append(np.log([n, d, s.mean() ** -0.5, np.e]))
    rows = np.array(rows)
    print("powers of d and 1/ε:", np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0][:2].round(3))


def single_copies(d, n, runs, rng):
    """Each copy in a fresh Haar basis, and the best of several smoothed likelihood fits."""
    if n > 64 * d:
        return (d - 1) / n  # Gill and Massar's limit, which no such measurement passes
    outcomes = rng.standard_normal((runs, n, 2 * d)).view(complex)
    outcomes[..., 0] *= np.sqrt(rng.gamma(2, 2, (runs, n))) / abs(outcomes[..., 0])
    outcomes /= np.linalg.norm(outcomes, axis=-1, keepdims=True)
    state = np.linalg.eigh(outcomes.mT @ outcomes.conj())[1][..., -1:]
    best = 1 - np.mean(abs(state[:, 0]) ** 2)
    for smoothing in np.repeat([2, 1, 0.5, 0.2, 0.1, 0.05], 4):
        overlaps = outcomes.conj() @ state
        state = outcomes.mT @ (overlaps / (abs(overlaps) ** 2 + smoothing / d))
        state /= np.linalg.norm(state, axis=1, keepdims=True)
        best = min(best, 1 - np.mean(abs(state[:, 0]) ** 2))
    return best


def copies(runs_at=((2, 4000), (4, 1000), (16, 100))):
    print("d, n, top power, ε over that of single copies, simulated over predicted infidelity")
    rng = np.random.default_rng(0)
    for d, runs in runs_at:
        for n in np.unique(np.geomspace(1, 600 * d * d, 18).astype(int)).tolist():
            schedule = Schedule(d, n)
            mean = infidelities(schedule, runs).mean()
            ratio = (mean / single_copies(d, n, runs, rng)) ** 0.5
            print(d, n, schedule.powers[-1], f"{ratio:.2f} {mean / schedule.infidelity():.2f}")


def saving():
    print("d, p, p times the saving over noiseless copies, share within the predicted radius")
    for d, runs in {2: 10_000, 4: 2000, 16: 200}.items():
        for p in (0.01, 0.001):
            noise, n = qse.Channel.depolarizing(d, p), round(3000 * d * d / p)
            schedule = Schedule(d, n, noise)
            s = infidelities(schedule, runs, noise)
            print(
                d, p, f"{p * (d - 1) / s.mean() / n:.3f} {np.mean(s < schedule.radius() ** 2):.3f}"
            )


def bias():
    print("d, balanced, rms and worst error over the process infidelity, share within the radius")
    for d in (2, 4, 8):
        one = np.asarray(qse.Channel.amplitude_damping(2, 0.005).kraus())
        kraus = np.ones((1, 1, 1))
        while len(kraus) < d:  # each qubit relaxes on its own
            kraus = np.array([np.kron(K, other) for K in kraus for other in one])
        infidelity = 1 - (abs(np.trace(kraus, axis1=1, axis2=2)) ** 2).sum() / d**2
        for balanced in (False, True):
            schedule = Schedule(d, 10**11, kraus, balanced)
            errors = infidelities(schedule, 40, kraus) ** 0.5
            sizes = np.array([np.mean(errors**2) ** 0.5, errors.max()]) / infidelity
            print(d, balanced, sizes.round(4), np.mean(errors < schedule.radius()))


def coverage(cases=COVERAGE):
    print("d, n, noise, runs, share within a Learner's 95 % radius, of alarms, and the mean radius")
    rng = np.random.default_rng(0)
    warnings.simplefilter("ignore")
    for d, n, noise, runs in cases:
        channel, found = Schedule(d, n, noise).noise, []
        for U in np.asarray(qse.haar_unitary(jax.random.key(n), d, runs)):
            learner = Learner(Schedule(d, n))
            while not learner.done:
                learner.tell(simulated_counts(learner.ask(), U, channel, rng))
            estimate = learner.estimate()
            infidelity = 1 - abs(np.vdot(estimate.state, U[:, 0])) ** 2
            found.append(
                (infidelity < estimate.radius() ** 2, not estimate.fits, estimate.radius())
            )
        print(d, n, noise, runs, np.mean(np.array(found, float), 0).round(5), flush=True)


if __name__ == "__main__":
    TABLES = {table.__name__: table for table in (constants, copies, saving, bias, coverage)}
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
