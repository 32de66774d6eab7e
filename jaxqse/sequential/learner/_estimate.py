"""A learner's estimate, with error bars from the visibility that its checks measured."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex
from scipy.special import gammainc, gammaincinv, ndtri

from jaxqse.inference._error_bars import ErrorBars
from jaxqse.inference._estimate import Estimate
from jaxqse.inputs._register import Register
from jaxqse.sequential.learner._diagnosis import diagnose
from jaxqse.sequential.learner._history import History
from jaxqse.sequential.learner._settings import swapped
from jaxqse.sequential.schedule._forecast import forecasts
from jaxqse.sequential.schedule._visibility import Grid, prior_grid

_FINENESS = 4
_NEGLIGIBLE = 1e-7  # probability; far below what the highest confidence leaves out
_ALIKE = 0.02  # laws whose means agree to this share count as one


class MixedBars(ErrorBars):
    """The infidelity has a gamma law at each visibility, and the visibility is uncertain."""

    weights: np.ndarray
    means: np.ndarray
    shapes: np.ndarray
    allowance: Any
    reasons: tuple[str, ...] = eqx.field(static=True)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        shapes = np.asarray(self.shapes, float)
        scales = np.asarray(self.means, float) / shapes
        low, high = (scales * gammaincinv(shapes, x) for x in (_NEGLIGIBLE, 1 - _NEGLIGIBLE))
        points = np.geomspace(low.min(), high.max(), 500)
        below = gammainc(shapes, points[:, None] / scales) @ np.asarray(self.weights, float)
        scores = ndtri(np.clip(below, 1e-300, 1 - 1e-15))
        return np.minimum(np.exp(np.interp(ndtri(levels), scores, np.log(points))), 1)

    def mean(self) -> Any:
        # The median law's: a remote chance of a dead device must not tilt every expectation.
        return self.means[(self.weights.cumsum() < 0.5).sum()]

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


def estimate_of(history: History, column: int, register: Register | None) -> SequentialEstimate:
    """The estimate after a history's last record."""
    V, grid = history.records[-1].V, history.grid(_FINENESS)
    largest = np.abs(V[:, 0]).argmax()
    size = abs(V[largest, 0])
    V = V * size / V[largest, 0]
    V[largest, 0] = size
    # The decay that is reported is the counts' own, with no trust in the declared one.
    prior = prior_grid(history.noise.decay, history.ladder.top, _FINENESS)
    fitted = grid._replace(logits=grid.logits - prior.logits + (grid.contrast == 1)).likeliest()
    return SequentialEstimate(
        jnp.asarray(V[:, 0]),
        error_bars(history),
        register,
        unitary=jnp.asarray(V[:, swapped(len(V), column)]),
        queries=history.climbed().queries,
        decay=float(fitted.decay),
        _history=history,
    )


def error_bars(history: History) -> MixedBars:
    """Of the estimate after a history's last record."""
    ladder, grid = history.climbed(), history.grid(_FINENESS)
    grid = Grid(*(x[grid.probabilities() > _NEGLIGIBLE] for x in grid))
    weights = grid.probabilities()
    *_, (means, shapes, _) = forecasts(ladder, grid, [record.assumed for record in history.records])
    _, group = np.unique(np.round(np.log(means) / _ALIKE), return_inverse=True)
    masses, means, shapes = (np.bincount(group, weights * x) for x in (1, means, shapes))

    typical = grid.ranked(ladder.top, 0.5)
    # What preparation and readout lose counts too, shared among the steps of a circuit.
    lost = 1 - typical.contrast ** (1 / ladder.top) * (1 - typical.decay)
    bias = float(history.noise.bias(ladder.design, lost))
    reasons, doubt = diagnose(history, grid, bias)
    return MixedBars(
        masses, means / masses, shapes / masses, np.float64(min(bias + doubt, 1)), reasons
    )
