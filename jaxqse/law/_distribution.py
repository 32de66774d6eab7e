"""What a user can ask of a law that has been tabulated."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqse._core import _anp as anp
from jaxqse._core._checks import batch_shape, random_key
from jaxqse._core._content import cached_by_content
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import home_of, is_placed, stored, together, where_it_is
from jaxqse._core._tracing import concretely, is_traced, known, no_derivative, working
from jaxqse.law._expectation import adaptive_mean, beyond_float32, warn_unless_smooth
from jaxqse.law._sampling import KNOTS, InverseCDF, draw_infidelities, knots_of
from jaxqse.law.table._table import FOR_QUANTILES, Table, interpolate, invert, quadrature, tail
from jaxqse.probe._probe import Probe, ProbeStack
from jaxqse.probe._wavefunction import wavefunction

Reals = ArrayLike | Sequence[float]

_LARGEST_FLOAT32_SERIES = 64  # past this d, the series and the weight cancel too many digits
_tail = anp.jit(tail, static_argnums=2)
_invert = anp.jit(invert, static_argnums=3)
_draw = jax.jit(draw_infidelities, static_argnums=2)


class ErrorDistribution(eqx.Module):
    """The law of s = 1 − |<estimate|truth>|², from `error_distribution`.

    Its methods work elementwise, and are differentiable in the probe's coefficients.

    Attributes:
        probe: The probe whose error this is.
        conclusive: The probability that a run gives an estimate at all, which is 1 without noise.
            The law is that of the runs that do.
    """

    probe: Probe
    table: Table
    conclusive: Array

    @property
    def knots(self) -> Array:
        """The 65,536 quantiles between which `sample` interpolates, computed on first use."""
        return self._result(knots_of(self._working()[0]))

    def pdf(self, s: Reals) -> Array:
        """The density of s. Without noise it is s^(d−2) (1−s)^(N−L) (Σ f_i π_(L−i)(s))².

        Args:
            s: Infidelities, of any shape.

        Returns:
            The density at each, which is 0 outside [0, 1].
        """
        table, x, f = self._working(_real_array("s", s), self.probe.coefficients)
        d, L, N = self.probe.d, self.probe.L, self.probe.N
        clean = table.power == 2
        outside = (x < 0) | (x > 1) | ((x == 0) & (d > 2)) | ((x == 1) & (N > L) & clean)
        x = anp.where(outside, 0.5, x)
        cancels = x.dtype == np.float32 and d > _LARGEST_FLOAT32_SERIES
        if not clean or cancels or isinstance(self.probe, ProbeStack):
            density = interpolate(table, x)
        else:
            density = wavefunction(self.probe.split, f / anp.norm(f), x) ** 2
        return self._result(anp.where(outside, 0, density))

    def cdf(self, s: Reals) -> Array:
        """Pr[infidelity ≤ s].

        Args:
            s: Infidelities, of any shape.

        Returns:
            The probability at each.
        """
        return self._mass_beside(s, upper=False)

    def sf(self, s: Reals) -> Array:
        """Pr[infidelity > s]. Unlike 1 − cdf(s), it keeps its digits far into the tail.

        Args:
            s: Infidelities, of any shape.

        Returns:
            The probability at each.
        """
        return self._mass_beside(s, upper=True)

    def quantile(self, level: Reals) -> Array:
        """The s at which cdf(s) = level.

        Args:
            level: Probabilities from 0 to 1, of any shape.

        Returns:
            The infidelity at each.
        """
        levels = _real_array("level", level)
        with concretely(levels):
            if known(((levels < 0) | (levels > 1)).any(), False):
                worst = levels.ravel()[abs(levels - 0.5).argmax()]
                raise InputError(f"level must lie between 0 and 1, got {worst}")
            rest = 1 - levels  # a level such as 1 − 1e-9 survives in float32 only as this
        table, below, above = self._working(levels, rest)
        s = _invert(table, below, above, FOR_QUANTILES)
        return self._result(anp.where(below <= 0, 0, anp.where(above <= 0, 1, s)))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw infidelities, at a cost that does not depend on the probe.

        Args:
            key: A JAX random key.
            shape: How many to draw.

        Returns:
            Independent infidelities of that shape.
        """
        key, shape = random_key(key), batch_shape("shape", shape)
        require_memory(16 * np.prod(shape, dtype=float), "this sample", "draw it in chunks")
        return _draw(*together(key, self._sampler(math.prod(shape))), shape)

    def expectation(self, function: Callable[[Array], Array]) -> Array:
        """The mean of function(s).

        Steps and kinks are found and refined, and a warning tells if that fails. A peak or window
        that holds under 2e-5 of the law can be missed. A traced law or function gets one fixed
        rule, which needs a function that is smooth in √s, and warns of a comparison or the like.

        Args:
            function: A real, elementwise function of an array of infidelities.

        Returns:
            Its mean.
        """
        table = self._working()[0]
        with jax.ensure_compile_time_eval():
            if not is_traced(table, function(self._result(np.full(1, 0.5)))):
                mean = adaptive_mean(table, lambda s: function(self._result(s)), self._dtype)
                return self._result(mean)
        if refusal := beyond_float32(self.probe, function):
            table = no_derivative(table, refusal)
        s, weights = quadrature(table)
        s = self._result(s)
        warn_unless_smooth(function, s)
        return (function(s) * jnp.asarray(weights, self._dtype)).sum(axis=-1)

    def mean(self) -> Array:
        """The mean of s, by integrating the density.

        Returns:
            The mean. Without noise it equals `probe.infidelity()`.
        """
        s, weights = quadrature(self._working()[0])
        mean = self._result((s * weights).sum())
        if self.table.power == 2 and is_traced(self.probe):  # its gradient keeps far more digits
            exact = self.probe.infidelity()
            return jax.lax.stop_gradient(mean) + (exact - jax.lax.stop_gradient(exact))
        return mean

    def __repr__(self) -> str:
        return f"ErrorDistribution({self.probe!r})"

    @property
    def _dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(self.conclusive.dtype)

    def _sampler(self, draws: int) -> InverseCDF:
        """The cheaper way to this many draws. Only a concrete law can keep its knots."""
        self._check_single()
        if not is_traced(self.table):
            return _kept_knots(self.table, self._dtype, home_of(self.probe.coefficients))
        return self._working()[0] if 2 * draws < KNOTS else self.knots

    def _mass_beside(self, s: Reals, upper: bool) -> Array:
        table, x = self._working(_real_array("s", s))
        return self._result(_tail(table, x, upper))

    def _check_single(self) -> None:
        if np.ndim(self.table.start) != 0:
            raise InputError("this is a batch of laws; call the method under jax.vmap")

    def _working(self, *values: Any) -> tuple[Any, ...]:
        """The table and these values, for a kernel. It runs on the first value's device, if any."""
        self._check_single()
        on_device = any(map(is_placed, values[:1]))
        return together(*working((self.table, *values), self._dtype, on_device))

    def _result(self, value: Any) -> Array:
        return stored(value, self.probe.coefficients, self._dtype)


@cached_by_content
def _kept_knots(table: Table, dtype: np.dtype, home: Any) -> Array:
    """The knots on a device, so that a draw copies nothing. No user gets this array to delete."""
    return jax.device_put(knots_of(working(table)).astype(dtype), home)


def _real_array(name: str, value: Any) -> Any:
    array = where_it_is(value)
    if array.dtype.kind not in "fiu":
        raise InputTypeError(f"{name} must be real, got dtype {array.dtype}")
    with concretely(array):
        if known((array != array).any(), False):
            raise InputError(f"{name} holds NaN")
        return working(array, on_device=is_placed(array))
