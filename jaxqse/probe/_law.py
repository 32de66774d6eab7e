"""The exact law of the protocol's infidelity."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqse._core._checks import batch_shape, constant, is_traced, random_key
from jaxqse._core._memory import require_memory
from jaxqse.probe import _law_table
from jaxqse.probe._angle_grid import concrete_values, panels, traced_values
from jaxqse.probe._probe import Probe, check_probe
from jaxqse.probe._sampling import draw_infidelities, knot_levels
from jaxqse.probe._series import log_radix, log_weight, series, wavefunction
from jaxqse.probe._split import Split

Reals = ArrayLike | Sequence[float]

_BYTES_PER_PANEL = 30_000
_LARGEST_FLOAT32_SERIES = 64  # past this d, the series and the weight cancel too many digits
_recent: deque["ErrorDistribution"] = deque(maxlen=4)
_draw = jax.jit(draw_infidelities, static_argnums=2)


class ErrorDistribution(eqx.Module):
    """The law of s = 1 − |<estimate|truth>|², from `error_distribution`.

    Its methods work elementwise, and are differentiable in the probe's coefficients.
    """

    probe: Probe
    table: _law_table.Table
    knots: Array

    def pdf(self, s: Reals) -> Array:
        """The density p(s) = s^(d−2) (1−s)^(N−L) (Σ f_i π_(L−i)(s))²."""
        xp, x = self._convert("s", s)
        d, L, N = split = self.probe.split
        f = xp.asarray(self.probe.coefficients, x.dtype)
        f = f / xp.linalg.norm(f)
        outside = (x < 0) | (x > 1) | ((x == 0) & (d > 2)) | ((x == 1) & (N > L))
        x = xp.where(outside, 0.5, x)
        root: Any
        if xp is np:
            root = wavefunction(split, f, x)
        elif x.dtype == np.float32 and d > _LARGEST_FLOAT32_SERIES:
            root = _law_table.interpolate(xp, self._table_for(xp), x)
        else:
            mantissa, count = series(split, f, x)
            root = mantissa * jnp.exp(count * log_radix(x.dtype) + log_weight(split, x) / 2)
        return self._result(xp.where(outside, 0, root**2))

    def cdf(self, s: Reals) -> Array:
        """Pr[infidelity ≤ s]."""
        xp, x = self._convert("s", s)
        return self._result(_law_table.tail(xp, self._table_for(xp), x, upper=False))

    def sf(self, s: Reals) -> Array:
        """Pr[infidelity > s]. Unlike 1 − cdf(s), it keeps its digits far into the tail."""
        xp, x = self._convert("s", s)
        return self._result(_law_table.tail(xp, self._table_for(xp), x, upper=True))

    def quantile(self, level: Reals) -> Array:
        """The s at which cdf(s) = level."""
        if not is_traced(level):
            # A level such as 1 − 1e-9 survives in float32 only as its distance from 1.
            levels = _real_array("level", level)
            if ((levels < 0) | (levels > 1)).any():
                worst = levels.flat[np.abs(levels - 0.5).argmax()]
                raise ValueError(f"level must lie between 0 and 1, got {worst:g}")
            xp, below = self._convert("level", levels)
            above = xp.asarray(1 - levels, below.dtype)
        else:
            xp, below = self._convert("level", level)
            above = 1 - below
        s = _law_table.invert(xp, self._table_for(xp), below, above, halvings=40)
        return self._result(xp.where(below <= 0, 0, xp.where(above <= 0, 1, s)))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw infidelities, at a cost that does not depend on the probe."""
        self._check_single()
        key, shape = random_key(key), batch_shape("shape", shape)
        require_memory(16 * np.prod(shape, dtype=float), "this sample", "draw it in chunks")
        return _draw(key, self.knots, shape)

    def expectation(self, function: Callable[[Array], Array]) -> Array:
        """The mean of function(s), for an elementwise function that is smooth in √s.

        A step or a kink is integrated only roughly; use `cdf` or `sf` for a probability.
        """
        self._check_single()
        xp = jnp if is_traced(self) else np
        s, weights = _law_table.quadrature(xp, self._table_for(xp))
        values: Any = function(self._result(s))
        if is_traced(values, weights):
            return (values * jnp.asarray(weights, self.knots.dtype)).sum(axis=-1)
        values = np.asarray(values)
        if values.dtype.kind == "c" or not np.isfinite(values).all():
            raise ValueError("function(s) is not finite and real for every s between 0 and 1")
        return self._result((values * weights).sum(axis=-1))

    def mean(self) -> Array:
        """The mean of s, by integrating the density. It equals `probe.infidelity()`."""
        return self.expectation(lambda s: s)

    def __repr__(self) -> str:
        return f"ErrorDistribution({self.probe!r})"

    def _check_single(self) -> None:
        if self.knots.ndim != 1:
            raise ValueError("this is a batch of laws; call the method under jax.vmap")

    def _convert(self, name: str, value: Any) -> tuple[ModuleType, Any]:
        self._check_single()
        if not is_traced(value):
            value = _real_array(name, value)
        if is_traced(self, value):
            return jnp, jnp.asarray(value, self.knots.dtype)
        return np, value

    def _table_for(self, xp: ModuleType) -> _law_table.Table:
        dtype = np.float64 if xp is np else self.knots.dtype
        return _law_table.Table(*(xp.asarray(field, dtype) for field in self.table))

    def _result(self, value: Any) -> Array:
        if is_traced(value):
            return value
        return constant(np.asarray(value, self.knots.dtype))


def error_distribution(probe: Probe) -> ErrorDistribution:
    """The exact law of the infidelity s = 1 − |<estimate|truth>|² of one run, whatever U is.

    A concrete probe's law is built in float64 and remembered, so under `jit` it is best to close
    over the probe. A traced probe's law is rebuilt in every call, in O(L²) time.

    >>> law = qse.error_distribution(qse.Probe.analytic(2, 4))
    >>> print(f"{law.mean():.4f} {law.quantile(0.95):.4f} {law.sf(0.5):.5f}")
    0.1250 0.3317 0.03125
    """
    probe = check_probe(probe)
    split = probe.split
    size = panels(split).number * _BYTES_PER_PANEL
    require_memory(size, f"the law of a probe with L = {probe.L:,}", "use fewer queries")
    if is_traced(probe):
        return ErrorDistribution(probe, *_traced_law(split, probe.coefficients))
    for law in tuple(_recent):
        if _is_law_of(law, probe):
            return law
    law = _concrete_law(probe)
    _recent.appendleft(law)
    return law


def tail_probability(split: Split, f: np.ndarray, s: float) -> float:
    """Pr[infidelity > s] for these coefficients, in float64 whatever JAX's precision."""
    return float(_law_table.tail(np, concrete_table(split, f), np.array(s), upper=True))


def head_of_law(probe: Probe) -> tuple[ErrorDistribution, float]:
    """The law of s given that it is within a few hundred lobes, and the probability that it is not.

    That costs O(L), where the whole law costs O(L²).
    """
    split = probe.split
    whole = panels(split)
    grid = whole._replace(number=min(whole.number, 8 * math.ceil(probe.d ** (1 / 3) / 25)))
    f = np.asarray(probe.coefficients, np.float64)
    values = wavefunction(split, f / np.linalg.norm(f), np.sin(grid.angles()) ** 2)
    table, mass = _law_table.build(np, grid, values)
    theta = grid.start + grid.width * grid.number * np.linspace(0, 1, 4096) ** 2
    above = np.clip(_law_table.tail(np, table, np.sin(theta) ** 2, upper=True), 1e-300, 1)
    knots = np.interp((-np.log(knot_levels()[1])) ** 0.25, (-np.log(above)) ** 0.25, theta)
    beyond = max(1 - float(mass), 0.0) if grid != whole else 0.0
    return ErrorDistribution(probe, table, np.sin(knots) ** 2), beyond


def concrete_table(split: Split, f: np.ndarray) -> _law_table.Table:
    """The float64 table of concrete coefficients."""
    table, mass = _law_table.build(np, panels(split), concrete_values(split, f))
    if not abs(mass - 1) < 1e-5:
        raise ValueError(f"float64 cannot resolve the law on {split}: its mass is {mass:.8g}")
    return table


def _is_law_of(law: ErrorDistribution, probe: Probe) -> bool:
    f, known = probe.coefficients, law.probe
    return (
        known.split == probe.split
        and law.knots.dtype == jax.dtypes.canonicalize_dtype(f.dtype)
        and not law.knots.is_deleted()
        and not known.coefficients.is_deleted()
        and (known.coefficients is f or np.array_equal(known.coefficients, f))
    )


def _concrete_law(probe: Probe) -> ErrorDistribution:
    table = concrete_table(probe.split, np.asarray(probe.coefficients))
    batches = np.reshape(knot_levels(), (2, 8, -1)).swapaxes(0, 1)  # of a size that stays in cache
    knots = np.concatenate([_law_table.invert(np, table, x, y, halvings=10) for x, y in batches])
    return ErrorDistribution(probe, table, constant(knots.astype(probe.coefficients.dtype)))


@partial(jax.jit, static_argnums=0)
def _traced_law(split: Split, f: Array) -> tuple[_law_table.Table, Array]:
    table, _ = _law_table.build(jnp, panels(split), traced_values(split, f))
    below, above = (jnp.asarray(x, f.dtype) for x in knot_levels())
    return table, _law_table.invert(jnp, table, below, above, halvings=10)


def _real_array(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be real, got dtype {array.dtype}")
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN")
    return array.astype(np.float64)
