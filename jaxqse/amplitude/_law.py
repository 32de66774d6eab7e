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

from jaxqse._core import _anp as anp
from jaxqse._core._content import cached_by_content
from jaxqse._core._tracing import working
from jaxqse.amplitude._net import Directions, directions
from jaxqse.estimates._expectation import amplitude_of, debias, gain_and_leak
from jaxqse.law._sampling import knot_levels
from jaxqse.law.table._table import FOR_DRAWS, Table, invert, tail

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
        self.table, self.rank = working((law.table, rank), law.probe.coefficients.dtype)
        self.law, self.d, self.dtype, self.rare = law, d, self.rank.dtype, rare
        self._mean = infidelity

    @cached_property
    def infidelity(self) -> Any:
        """The mean of s."""
        return self._real(self.law.probe.infidelity() if self._mean is None else self._mean)

    def tails(self, angle: Any, offset: Any, thinning: int = 1) -> tuple[Any, Any]:
        """Pr[X < x] and Pr[X > x] at amplitude sin(angle), for x = sin²(angle + offset).

        A rough answer takes only the first 1/`thinning` of the net.
        """
        angle, offset = anp.broadcast_arrays(self._real(angle), self._real(offset))
        *points, weights = (x[: len(x) // thinning] for x in self._directions)
        net = (*points, weights / weights.sum())
        step = max(_IN_CACHE // len(weights), 1)
        pairs = angle.reshape(-1, 1), offset.reshape(-1, 1)
        both = anp.in_blocks(lambda *pair: anp.stack(self._tails(*pair, *net)), step, *pairs)
        below, above = both.reshape(2, *angle.shape)
        return below, above

    def _tails(
        self, angle: Any, offset: Any, along: Any, norm: Any, rest: Any, weights: Any
    ) -> tuple[Any, Any]:
        tiny = np.finfo(self.dtype).tiny ** 0.5
        constant = -anp.sin(offset) * anp.sin(2 * angle + offset)  # a² − x, without cancellation
        constant = anp.where(constant == 0, -tiny, constant)
        linear = anp.sin(2 * angle) / 2 * along
        square = anp.cos(angle) ** 2 * norm + rest - anp.sin(angle + offset) ** 2
        discriminant = linear**2 - constant * square
        q = -linear - anp.copysign(anp.sqrt(anp.maximum(discriminant, 0)) + tiny, linear)
        roots = q / (square + anp.copysign(tiny, square)), constant / q
        between = abs(self._beyond(roots[0]) - self._beyond(roots[1]))
        flipped = (anp.where(discriminant > 0, between, 0) * weights).sum(-1)
        starts_above = constant[..., 0] > 0
        below = anp.where(starts_above, flipped, 1 - flipped)
        return below, anp.where(starts_above, 1 - flipped, flipped)

    def failure(self, amplitude: Any, epsilon: Any, thinning: int = 1) -> Any:
        """Pr[|estimate − amplitude| > epsilon], to about 1 %, as `estimate_amplitude` forms it."""
        amplitude, epsilon = anp.broadcast_arrays(self._real(amplitude), self._real(epsilon))
        angle, (gain, leak) = anp.arcsin(amplitude), gain_and_leak(self.d, self.infidelity)
        total = 0
        for edge, side in [(amplitude - epsilon, 0), (amplitude + epsilon, 1)]:
            x = anp.clip(gain * edge**2 + leak * self.rank, 0, 1)
            tails = self.tails(angle, anp.arcsin(anp.sqrt(x)) - angle, thinning)
            tail = anp.where(gain > 0, tails[side], tails[1 - side])
            total = total + anp.where(edge < 1 if side else edge > 0, tail, 0)
        return total

    def sign_failure(self, amplitude: Any, epsilon: Any, thinning: int = 1) -> Any:
        """The same, for the expectation of 2Π − 1, whose estimate is not clipped."""
        amplitude, epsilon = anp.broadcast_arrays(self._real(amplitude), self._real(epsilon))
        angle, (gain, leak) = anp.arcsin(amplitude), gain_and_leak(self.d, self.infidelity)
        total = 0
        for side, sign in enumerate([-1, 1]):
            x = gain * amplitude**2 + leak * self.rank + sign * abs(gain) * epsilon / 2
            tails = self.tails(angle, anp.arcsin(anp.sqrt(anp.clip(x, 0, 1))) - angle, thinning)
            total = total + anp.where((x > 0) & (x < 1), tails[side], 0)
        return total

    def _real(self, value: Any) -> Any:
        return anp.asarray(value, self.dtype, like=self.rank)

    def half_angle(self, chance: float) -> Any:
        """The θ, with s = sin²θ, that is exceeded with probability `chance`."""
        return anp.arcsin(anp.sqrt(self._real(self.law.quantile(1 - chance))))

    @cached_property
    def _lookup(self) -> tuple[Any, Any, Any]:
        """The start and the spacing of `_survival`'s grid, and its values with zeros after them."""
        grid, values = _survival(self.table)
        return grid[0], (grid[-1] - grid[0]) / (_LOOKUP - 1), anp.pad(values, (0, 2))

    def _beyond(self, root: Any) -> Any:
        """Pr[τ > root] for a positive root. Any other is never crossed, and counts as infinite."""
        start, spacing, values = self._lookup
        position = (anp.log(anp.where(root > 0, root, np.inf)) - start) / spacing
        position = anp.clip(position, 0, _LOOKUP)
        k = position.astype(np.int32)
        left = anp.take(values, k)
        return left + (position - k) * (anp.take(values, k + 1) - left)

    @cached_property
    def _directions(self) -> Directions:
        return directions(self.d, self.rank, self.rare)


@cached_by_content
@anp.jit
def _survival(table: Table) -> tuple[Any, Any]:
    """An even grid of log x between the outermost knots, and Pr[τ > x] on it."""
    limits = np.finfo(table.width.dtype)
    below, above = anp.asarray(np.array(knot_levels())[:, [0, -1]], limits.dtype, like=table.width)
    s = invert(anp.fixed(table), below, above, FOR_DRAWS).clip(limits.tiny**0.5, 1 - limits.epsneg)
    grid = anp.linspace(*anp.log(s / (1 - s)) / 2, _LOOKUP)
    return grid, tail(table, 1 / (1 + anp.exp(-2 * grid)), upper=True)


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
