"""What a user can ask of a law that has been tabulated."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec, Sharding
from jax.typing import ArrayLike

from jaxqse._core._checks import batch_shape, is_traced, random_key
from jaxqse._core._content import cached_by_content
from jaxqse._core._errors import InputError, InputTypeError
from jaxqse._core._memory import require_memory
from jaxqse._core._placement import is_placed, shardable, together
from jaxqse.law._expectation import adaptive_mean, warn_unless_smooth
from jaxqse.law._sampling import KNOTS, InverseCDF, draw_infidelities, host_knots, traced_knots
from jaxqse.law.table._table import FOR_QUANTILES, Table, interpolate, invert, quadrature, tail
from jaxqse.probe._probe import Probe
from jaxqse.probe._series import log_radix, series, wavefunction
from jaxqse.probe._stack import ProbeStack
from jaxqse.probe._weight import log_weight

Reals = ArrayLike | Sequence[float]

_LARGEST_FLOAT32_SERIES = 64  # past this d, the series and the weight cancel too many digits
_tail = jax.jit(tail, static_argnums=2)
_invert = jax.jit(partial(invert, orders=FOR_QUANTILES))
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
        self._check_single()
        if is_traced(self.table):
            return traced_knots(self._table_for(jnp))
        return self._result(host_knots(self.table))

    def pdf(self, s: Reals) -> Array:
        """The density of s. Without noise it is s^(d−2) (1−s)^(N−L) (Σ f_i π_(L−i)(s))².

        Args:
            s: Infidelities, of any shape.

        Returns:
            The density at each, which is 0 outside [0, 1].
        """
        xp, x = self._convert("s", s)
        d, L, N = self.probe.d, self.probe.L, self.probe.N
        f, x = together(self.probe.coefficients, x)
        clean = self.table.power == 2
        outside = (x < 0) | (x > 1) | ((x == 0) & (d > 2)) | ((x == 1) & (N > L) & clean)
        x = xp.where(outside, 0.5, x)
        cancels = x.dtype == np.float32 and d > _LARGEST_FLOAT32_SERIES
        if not clean or cancels or isinstance(self.probe, ProbeStack):
            density = interpolate(self._table_for(xp), x)
        elif xp is np:
            host = np.asarray(f, np.float64)
            density = wavefunction(self.probe.split, host / np.linalg.norm(host), x) ** 2
        else:
            split = self.probe.split
            mantissa, count = series(split, f / jnp.linalg.norm(f), x)
            exponent = count * log_radix(x.dtype) + log_weight(split, x) / 2
            density = (mantissa * jnp.exp(exponent)) ** 2
        return self._result(xp.where(outside, 0, density))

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
        xp, below = self._convert("level", level)
        above = 1 - below
        if not is_traced(level):
            # A level such as 1 − 1e-9 survives in float32 only as its distance from 1.
            with jax.ensure_compile_time_eval():
                levels = _real_array("level", level)
                if ((levels < 0) | (levels > 1)).any():
                    worst = levels.ravel()[abs(levels - 0.5).argmax()]
                    raise InputError(f"level must lie between 0 and 1, got {worst}")
            above = xp.asarray(1 - levels, below.dtype)
        kernel = partial(invert, orders=FOR_QUANTILES) if xp is np else _invert
        s = kernel(*together(self._table_for(xp), below, above))
        return self._result(xp.where(below <= 0, 0, xp.where(above <= 0, 1, s)))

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
        self._check_single()
        if not is_traced(self):
            with jax.ensure_compile_time_eval():
                if not is_traced(function(self._result(np.full(1, 0.5)))):
                    table = self._table_for(np)
                    mean = adaptive_mean(table, lambda s: function(self._result(s)), self._dtype)
                    return self._result(mean)
        s, weights = self._quadrature()
        s = self._result(s)
        warn_unless_smooth(function, s)
        return (function(s) * jnp.asarray(weights, self._dtype)).sum(axis=-1)

    def mean(self) -> Array:
        """The mean of s, by integrating the density.

        Returns:
            The mean. Without noise it equals `probe.infidelity()`.
        """
        self._check_single()
        s, weights = self._quadrature()
        return self._result((s * weights).sum())

    def __repr__(self) -> str:
        return f"ErrorDistribution({self.probe!r})"

    @property
    def _dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(self.conclusive.dtype)

    def _sampler(self, draws: int) -> InverseCDF:
        """The cheaper way to this many draws. Only a concrete law can keep its knots."""
        self._check_single()
        if not is_traced(self.table):
            return _kept_knots(self.table, self._dtype, _home(self.probe))
        return self._table_for(jnp) if 2 * draws < KNOTS else self.knots

    def _mass_beside(self, s: Reals, upper: bool) -> Array:
        xp, x = self._convert("s", s)
        kernel: Callable[..., Any] = tail if xp is np else _tail
        return self._result(kernel(*together(self._table_for(xp), x), upper))

    def _quadrature(self) -> tuple[Any, Any]:
        return quadrature(self._table_for(jnp if is_traced(self) else np))

    def _check_single(self) -> None:
        if np.ndim(self.table.start) != 0:
            raise InputError("this is a batch of laws; call the method under jax.vmap")

    def _convert(self, name: str, value: Any) -> tuple[ModuleType, Any]:
        """NumPy for a concrete value in the host's memory, else jax.numpy; and the value in it."""
        self._check_single()
        if not is_traced(value):
            value = _real_array(name, value)
        if is_traced(self, value) or is_placed(value):
            return jnp, jnp.asarray(value, self._dtype)
        return np, value

    def _table_for(self, xp: ModuleType) -> Table:
        dtype = np.float64 if xp is np else self._dtype
        return jax.tree.map(lambda field: xp.asarray(field, dtype), self.table)

    def _result(self, value: Any) -> Array:
        """A value from the host goes to the probe's device. Any other stays where it is."""
        return (
            value if isinstance(value, jax.Array) else beside_probe(value, self.probe, self._dtype)
        )


def beside_probe(value: Any, probe: Probe, dtype: Any = None) -> Array:
    """`value` in the probe's dtype, or this one. From the host it goes to the probe's devices."""
    dtype = jax.dtypes.canonicalize_dtype(probe.coefficients.dtype if dtype is None else dtype)
    if isinstance(value, jax.Array):
        return value.astype(dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(value, dtype), _home(probe))


def _home(probe: Probe) -> Sharding | None:
    """The devices that the user chose for the probe, if any."""
    f = probe.coefficients
    if not (is_placed(f) and f.committed):
        return None
    home = shardable(f).sharding
    return NamedSharding(home.mesh, PartitionSpec()) if isinstance(home, NamedSharding) else home


@cached_by_content
def _kept_knots(table: Table, dtype: np.dtype, home: Sharding | None) -> Array:
    """The knots on a device, so that a draw copies nothing. No user gets this array to delete."""
    return jax.device_put(host_knots(table).astype(dtype), home)


def _real_array(name: str, value: Any) -> Any:
    """A checked array: where it is if that is a device, else in NumPy's float64."""
    placed = is_placed(value)
    with jax.ensure_compile_time_eval():
        array = shardable(value) if placed else np.asarray(value)
        if array.dtype.kind not in "fiu":
            raise InputTypeError(f"{name} must be real, got dtype {array.dtype}")
        if (array != array).any():
            raise InputError(f"{name} holds NaN")
    return array if placed else array.astype(np.float64)
