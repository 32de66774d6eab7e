"""What a schedule needs to know of a channel: how fast it hides the signal, and how it can bias."""

from typing import NamedTuple

import numpy as np

from jaxqse.channels._channel import Channel, is_depolarizing
from jaxqse.sequential.schedule._design import Design

# A dissipator with operators L pushes a state by at most 0.65 ‖Σ L†L‖ in a step. The signal fades
# meanwhile, so the push seems larger: 0.96 for relaxation, the worst case found, if a circuit has
# no more than MOST_JUMPS jumps on average. Past that it grows quickly.
_PUSH, MOST_JUMPS = 1.05, 0.75
_BALANCED_BIAS = 0.06  # of the process infidelity; the first order cancels, and this is the rest


class NoiseSummary(NamedTuple):
    """A channel, in three numbers.

    Attributes:
        decay: the strength of depolarizing noise with the same process infidelity.
        worst: the most probability that any state has of a jump; 0 for depolarizing noise.
        turn: the most that the channel's unitary part moves a state. The protocol learns it with U.
    """

    decay: float = 0.0
    worst: float = 0.0
    turn: float = 0.0

    def bias(self, design: Design, fitted: float = 0.0) -> float:
        """An allowance in trace distance. A `fitted` decay past the declared is of unknown kind."""
        infidelity = 1 - 1 / design.d**2
        unknown = max(fitted - self.decay * (1 + 1e-9) - 1e-15, 0) * infidelity
        if design.balanced:
            return self.turn + _BALANCED_BIAS * (
                unknown + bool(self.worst) * self.decay * infidelity
            )
        return self.turn + _PUSH * (self.worst + 2 * unknown)


def summarise(channel: Channel | None) -> NoiseSummary:
    """Of a channel that is not traced."""
    if channel is None or is_depolarizing(channel):
        return NoiseSummary(0.0 if channel is None else float(channel.strength))
    d, turn = channel.d, 0.0
    if channel.name is not None:
        worst = float(channel.strength)
        damped = ((1 + (d - 1) * np.sqrt(1 - worst)) / d) ** 2
        fidelity = 1 - worst + worst / d if channel.name == "dephasing" else damped
    else:
        # The operator of most weight, in the form that makes the operators orthogonal, has no jump.
        K = np.asarray(channel._operators, complex).reshape(-1, d * d)
        _, sizes, operators = np.linalg.svd(K, full_matrices=False)
        left, stretches, right = np.linalg.svd(sizes[0] * operators[0].reshape(d, d))
        fidelity, worst = stretches.mean() ** 2, max(1 - stretches[-1] ** 2, 0)
        phases = np.linalg.eigvals(left @ right)
        turn = min(np.abs(phases[:, None] - phases).max() / 2, 1)
    return NoiseSummary(
        float(np.clip((1 - fidelity) / (1 - 1 / d**2), 0, 1)), float(worst), float(turn)
    )
