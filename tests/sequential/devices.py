"""Devices for a learner that share no code with the package: plain matrices, by the definition."""

import numpy as np

import jaxqse as qse


def superoperator(*operators):
    return sum(np.kron(K, np.conj(K)) for K in operators)


def probabilities(settings, U, kraus=None):
    """after @ U @ (between @ U)^(power − 1) @ before @ |0>, with the channel after each U."""
    d, first = len(U), settings[0]
    query = superoperator(*([U] if kraus is None else [K @ U for K in np.asarray(kraus)]))
    middle = query @ np.linalg.matrix_power(superoperator(first.between) @ query, first.power - 1)
    rows = []
    for setting in settings:
        start, after = setting.before[:, 0], setting.after
        rho = (middle @ np.outer(start, start.conj()).ravel()).reshape(d, d)
        rows.append(np.diag(after @ rho @ after.conj().T).real.clip(0))
    return np.array(rows) / np.sum(rows, 1, keepdims=True)


def counts(settings, U, rng, kraus=None):
    return rng.multinomial([s.shots for s in settings], probabilities(settings, U, kraus))


def learn(schedule, U, rng, kraus=None, device=None, **options):
    """Run a learner to its end. `device(round, settings)` replaces the ordinary counts."""
    learner = qse.sequential.Learner(schedule, **options)
    while not learner.done:
        settings = learner.ask()
        learner.tell(
            device(learner.rounds, settings) if device else counts(settings, U, rng, kraus)
        )
    return learner


def distance(state, truth):
    state = np.asarray(state)
    return np.linalg.norm(state - np.vdot(truth, state) * truth)
