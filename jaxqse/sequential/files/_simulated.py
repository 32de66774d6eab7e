"""A stand-in for a device, which gives the counts of a known U."""

from collections.abc import Sequence

import numpy as np

from jaxqse.channels._channel import Channel
from jaxqse.sequential.learner._settings import Setting


def simulated_counts(
    settings: Sequence[Setting], U: np.ndarray, noise: Channel | None, rng: np.random.Generator
) -> dict[str, dict[str, int]]:
    """Each setting's counts, by its name and as Qiskit keys them. The noise follows each query."""
    d, between = len(U), settings[0].between
    operators = [U] if noise is None else np.asarray(noise.kraus()) @ U
    query = sum(np.kron(K, K.conj()) for K in operators)
    step = np.kron(between, between.conj()) @ query
    whole = query @ np.linalg.matrix_power(step, settings[0].power - 1)
    counts = {}
    for setting in settings:
        state, after = setting.before[:, 0], setting.after
        rho = (whole @ np.kron(state, state.conj())).reshape(d, d)
        chances = np.diag(after @ rho @ after.conj().T).real.clip(0)
        drawn = rng.multinomial(setting.shots, chances / chances.sum()).tolist()
        counts[setting.name] = {f"{k:0{d.bit_length() - 1}b}": n for k, n in enumerate(drawn) if n}
    return counts
