"""The law of the estimate's weight X = ‖Π ψ̂‖² on a projector.

Write the true amplitude as a = sin α, with b = cos α, and the infidelity as s = τ²/(1 + τ²). Let w
be ψ⊥'s component along the one direction that turns α, and G its weight on the rest of Π. Then

    X = (a² + 2ab Re w · τ + (b²|w|² + G) τ²) / (1 + τ²),

and (|w|², G) is Dirichlet(1, rank − 1, d − rank − 1). For a fixed ψ⊥, X ≤ x is a quadratic
inequality in τ, so the law of s gives its probability exactly. What remains is an integral over
three variables, which we do on a Sobol' net.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqse._core._arithmetic import safe_sqrt
from jaxqse._core._checks import is_traced
from jaxqse._core._content import cached_by_content
from jaxqse._core._namespace import namespace
from jaxqse.amplitude._net import Directions, directions
from jaxqse.law._sampling import knot_levels
from jaxqse.law.table._table import FOR_DRAWS, Table, invert, tail
from jaxqse.protocol._bias import debias, gain_and_leak

_LOOKUP = 2**14
_IN_CACHE = 2**13  # evaluations that NumPy makes at once


class AmplitudeLaw:
    """For a projector with 0 < rank < d. It computes in NumPy unless something is traced.

    Probabilities below 0.4 % need the wider net that `rare` selects. `infidelity` is the mean
    whose bias the estimates remove, if that is not the clean probe's.
    """

    def __init__(
        self, law: Any, d: int, rank: Any, rare: bool = False, infidelity: Any = None
    ) -> None:
        traced = is_traced(law, rank)
        self.xp: Any = jnp if traced else np
        self.dtype = law.probe.coefficients.dtype if traced else np.dtype(np.float64)
        self.law, self.d, self.rank, self.rare = law, d, self._real(rank), rare
        self._mean = infidelity

    @cached_property
    def infidelity(self) -> Any:
        """The mean of s."""
        return self._real(self.law.probe.infidelity() if self._mean is None else self._mean)

    def tails(self, angle: Any, offset: Any, thinning: int = 1) -> tuple[Any, Any]:
        """Pr[X < x] and Pr[X > x] at amplitude sin(angle), for x = sin²(angle + offset).

        A rough answer takes only the first 1/`thinning` of the net.
        """
        angle, offset = self.xp.broadcast_arrays(self._real(angle), self._real(offset))
        *points, weights = (x[: len(x) // thinning] for x in self._directions)
        net = (*points, weights / weights.sum())
        if self.xp is jnp:
            return self._tails(angle[..., None], offset[..., None], *net)
        pairs = np.stack([angle, offset]).reshape(2, -1, 1)
        step = max(_IN_CACHE // len(weights), 1)
        parts = [self._tails(*pairs[:, k : k + step], *net) for k in range(0, angle.size, step)]
        below, above = np.concatenate(parts, axis=1).reshape(2, *angle.shape)
        return below, above

    def _tails(
        self, angle: Any, offset: Any, along: Any, norm: Any, rest: Any, weights: Any
    ) -> tuple[Any, Any]:
        xp = self.xp
        tiny = np.finfo(self.dtype).tiny ** 0.5
        constant = -xp.sin(offset) * xp.sin(2 * angle + offset)  # a² − x, without cancellation
        constant = xp.where(constant == 0, -tiny, constant)
        linear = xp.sin(2 * angle) / 2 * along
        square = xp.cos(angle) ** 2 * norm + rest - xp.sin(angle + offset) ** 2
        discriminant = linear**2 - constant * square
        q = -linear - xp.copysign(xp.sqrt(xp.maximum(discriminant, 0)) + tiny, linear)
        roots = q / (square + xp.copysign(tiny, square)), constant / q
        between = abs(self._beyond(roots[0]) - self._beyond(roots[1]))
        flipped = (xp.where(discriminant > 0, between, 0) * weights).sum(-1)
        starts_above = constant[..., 0] > 0
        below = xp.where(starts_above, flipped, 1 - flipped)
        return below, xp.where(starts_above, 1 - flipped, flipped)

    def failure(self, amplitude: Any, epsilon: Any, thinning: int = 1) -> Any:
        """Pr[|estimate − amplitude| > epsilon], to about 1 %, as `estimate_amplitude` forms it."""
        xp = self.xp
        amplitude, epsilon = xp.broadcast_arrays(self._real(amplitude), self._real(epsilon))
        angle, (gain, leak) = xp.arcsin(amplitude), gain_and_leak(self.d, self.infidelity)
        total = 0
        for edge, side in [(amplitude - epsilon, 0), (amplitude + epsilon, 1)]:
            x = xp.clip(gain * edge**2 + leak * self.rank, 0, 1)
            tails = self.tails(angle, xp.arcsin(xp.sqrt(x)) - angle, thinning)
            tail = xp.where(gain > 0, tails[side], tails[1 - side])
            total = total + xp.where(edge < 1 if side else edge > 0, tail, 0)
        return total

    def _real(self, value: Any) -> Any:
        return self.xp.asarray(value, self.dtype)

    def half_angle(self, chance: float) -> Any:
        """The θ, with s = sin²θ, that is exceeded with probability `chance`."""
        return self.xp.arcsin(self.xp.sqrt(self._real(self.law.quantile(1 - chance))))

    @cached_property
    def _survival(self) -> tuple[Any, Any, Any]:
        """Pr[τ > x] on an even grid of log x: its start, its spacing and the values."""
        xp = self.xp
        if xp is np:
            grid, values = _host_survival(self.law.table)
        else:
            log_tau = _log_tau(self._real(self.law.knots))
            grid = fixed(xp.linspace(log_tau[0], log_tau[-1], _LOOKUP, dtype=self.dtype))
            values = xp.interp(grid, log_tau, self._real(knot_levels()[1]))
        return grid[0], (grid[-1] - grid[0]) / (_LOOKUP - 1), xp.append(values, self._real([0, 0]))

    def _beyond(self, root: Any) -> Any:
        """Pr[τ > root] for a positive root. Any other is never crossed, and counts as infinite."""
        xp = self.xp
        start, spacing, values = self._survival
        position = (xp.log(xp.where(root > 0, root, np.inf)) - start) / spacing
        position = xp.clip(position, 0, _LOOKUP)
        k = position.astype(np.int32)
        left = xp.take(values, k)
        return left + (position - k) * (xp.take(values, k + 1) - left)

    @cached_property
    def _directions(self) -> Directions:
        return directions(self.d, self.rank, self.rare)


@cached_by_content
def _host_survival(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The grid of log x between the outermost knots, and Pr[τ > x] on it. No other knot is made."""
    table = jax.tree.map(lambda field: np.asarray(field, np.float64), table)
    below, above = (levels[[0, -1]] for levels in knot_levels())
    first, last = _log_tau(invert(table, below, above, FOR_DRAWS))
    grid = np.linspace(first, last, _LOOKUP)
    return grid, tail(table, 1 / (1 + np.exp(-2 * grid)), upper=True)


def _log_tau(s: Any) -> Any:
    xp, limits = namespace(s), np.finfo(s.dtype)
    s = xp.clip(s, limits.tiny**0.5, 1 - limits.epsneg)
    return xp.log(s / (1 - s)) / 2


def draw_amplitudes(
    key: Array,
    draw_infidelities: Callable[[Array], Array],
    d: Any,
    rank: Any,
    amplitude: Any,
    infidelity: Any,
) -> tuple[Array, Array]:
    """Draw `estimate_amplitude`'s amplitudes and probabilities in O(1) each, for 0 < rank < d.

    `draw_infidelities` gives an s for each shot from a key, and `infidelity` is their exact mean.
    All the numbers may be traced.
    """
    keys = jax.random.split(key, 3)
    s = draw_infidelities(keys[0])
    shape, dtype = s.shape, s.dtype
    d, rank, a, infidelity = (jnp.asarray(x, dtype) for x in (d, rank, amplitude, infidelity))
    # Flat arrays hold the same numbers as shaped ones, and compile far sooner under `vmap`.
    w = jax.random.normal(keys[1], (2 * s.size,), dtype).reshape(2, *shape) * 0.5**0.5
    counts = jnp.repeat(jnp.stack([rank - 1, d - rank - 1]), s.size)
    gammas = jax.random.gamma(keys[2], jnp.maximum(counts, 1), dtype=dtype)
    good, bad = jnp.where(counts > 0, gammas, 0).reshape(2, *shape)
    share = s / ((w**2).sum(0) + good + bad)
    turn = jnp.sqrt(share * (1 - a) * (1 + a)) * w
    raw = (jnp.sqrt(1 - s) * a + turn[0]) ** 2 + turn[1] ** 2 + share * good
    probabilities = debias(raw, rank, d, infidelity)
    return amplitude_of(probabilities), probabilities


def fixed(value: Any) -> Any:
    """The value with no derivative. One in NumPy stays as it is."""
    return value if namespace(value) is np else jax.lax.stop_gradient(value)


def amplitude_of(probabilities: Array) -> Array:
    """The square root of an unbiased probability, once it is clipped to [0, 1]."""
    return safe_sqrt(jnp.minimum(probabilities, 1))
