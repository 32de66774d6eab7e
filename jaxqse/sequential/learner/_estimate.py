"""A learner's estimate, with error bars from the visibility that its checks measured."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxqse._core._arithmetic import rephased
from jaxqse.estimates._error_bars import ErrorBars
from jaxqse.estimates._estimate import Estimate
from jaxqse.sequential.learner._diagnosis import diagnose
from jaxqse.sequential.learner._history import History
from jaxqse.sequential.learner._settings import swapped
from jaxqse.sequential.schedule._mixture import NEGLIGIBLE, Mixture, mixture
from jaxqse.sequential.schedule._visibility import Grid, prior_grid

_FINENESS = 4


class MixedBars(ErrorBars):
    """The infidelity has a gamma law at each visibility, and the visibility is uncertain."""

    law: Mixture
    allowance: Any
    reasons: tuple[str, ...] = eqx.field(static=True)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return self.law.quantiles(levels)

    def mean(self) -> Any:
        # The median law's: a remote chance of a dead device must not tilt every expectation.
        return self.law.means[(self.law.weights.cumsum() < 0.5).sum()]

    def bias(self) -> Any:
        return self.allowance

    def misfits(self) -> tuple[str, ...]:
        return self.reasons


class SequentialEstimate(Estimate):
    """A learner's estimate. Its radius, expectations and amplitudes are as `combine`'s.

    It is relative to the known gates: a coherent error in them cannot be told from one in U.

    Attributes:
        state: The estimate, a unit vector whose largest amplitude is real and positive.
        unitary: The estimate of U, up to a phase. Unless the schedule is balanced, its other
            columns are far less accurate than the state, and plain copies leave them unknown.
        queries: The uses of U so far.
        decay: The fitted error of one step, as a strength of depolarizing noise.
    """

    unitary: Complex[Array, "d d"] = eqx.field(kw_only=True)
    queries: int = eqx.field(static=True, kw_only=True)
    decay: float = eqx.field(static=True, kw_only=True)
    _history: History = eqx.field(static=True, kw_only=True)

    def __repr__(self) -> str:
        return (
            f"SequentialEstimate(d={len(self.state)}, queries={self.queries}, "
            f"radius={float(self.radius(0.95)):.3g}, fits={bool(self.fits)})"
        )


def estimate_of(history: History) -> SequentialEstimate:
    """The estimate after a history's last record."""
    V, grid = history.records[-1].V, history.grid(_FINENESS)
    state = rephased(V[:, 0])
    V = np.column_stack([state, V[:, 1:] * np.vdot(V[:, 0], state)])
    # The decay that is reported is the counts' own, with no trust in the declared one.
    prior = prior_grid(history.noise.decay, history.ladder.top, _FINENESS)
    fitted = grid._replace(logits=grid.logits - prior.logits + (grid.contrast == 1)).likeliest()
    return SequentialEstimate(
        jnp.asarray(state),
        error_bars(history),
        history.register,
        unitary=jnp.asarray(V[:, swapped(len(V), history.column)]),
        queries=history.climbed().queries,
        decay=float(fitted.decay),
        _history=history,
    )


def error_bars(history: History) -> MixedBars:
    """Of the estimate after a history's last record."""
    ladder, grid = history.climbed(), history.grid(_FINENESS)
    grid = Grid(*(x[grid.probabilities() > NEGLIGIBLE] for x in grid))
    law = mixture(ladder.design.d, history.forecasts(grid)[-1], grid.probabilities())

    typical = grid.ranked(ladder.top, 0.5)
    # What preparation and readout lose counts too, shared among the steps of a circuit.
    lost = 1 - typical.contrast ** (1 / ladder.top) * (1 - typical.decay)
    bias = float(history.noise.bias(ladder.design, lost))
    reasons, doubt = diagnose(history, typical, bias)
    return MixedBars(law, np.float64(min(bias + doubt, 1)), reasons)
