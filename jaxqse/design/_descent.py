"""Going downhill from one probe, by SciPy's L-BFGS-B in variables that suit the loss.

The mean infidelity is fᵀKf, and a jagged change of f raises it some L² times as much as a smooth
one. In the variables x = Bf, with K = BᵀB, it curves alike in nearly all directions. Other losses
tell jagged from smooth less sharply. For them we take BᵀB = K + σ, with a shift σ that is measured.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg.lapack import dpttrf, dtbtrs
from scipy.optimize import minimize

from jaxqse._core._errors import InputTypeError
from jaxqse.design._losses import Loss
from jaxqse.probe._coefficients import infidelity_factors, infidelity_matrix
from jaxqse.probe._probe import Probe
from jaxqse.probe._split import Split

LossFunction = Callable[[Probe], Any]

MEMORY = 30  # past steps that L-BFGS remembers; a far tail's few soft directions need this many
_FIRST_ROUND = 25  # steps before σ is measured, which is more than the mean infidelity needs
_SHARE_OF_TOLERANCE = 0.01  # a descent goes this far below it, so that two can be compared
_SHAKES = 6  # samples of the rounding error; the largest of fewer is too often far too small
_LEAST_SHIFT = 1e-13  # rounding K would lose a smaller σ


class OutOfSteps(Exception):
    """The budget of steps is spent."""


class Point(NamedTuple):
    """Unit coefficients, with the loss and its gradient there. On the host, in float64."""

    f: np.ndarray
    value: float
    gradient: np.ndarray

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(self.gradient.sum())


class Variables:
    """x = Bf for the lower bidiagonal B with BᵀB = K + σ. Each way costs O(L)."""

    def __init__(self, split: Split, shift: float = 0.0) -> None:
        if shift < _LEAST_SHIFT:
            diagonal, v = infidelity_factors(split)
            below = -v[1:]
        else:  # Cholesky's factor, from the last row up
            middle, off = infidelity_matrix(split)
            pivots, multipliers, _ = dpttrf(middle[::-1] + shift, off[::-1])
            diagonal = np.sqrt(pivots[::-1])
            below = multipliers[::-1] * diagonal[1:]
        self._band = np.asfortranarray([diagonal, np.append(below, 0.0)])

    def of(self, f: np.ndarray) -> np.ndarray:
        """Bf."""
        x = self._band[0] * f
        x[1:] += self._band[1, :-1] * f[:-1]
        return x

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """B⁻¹x."""
        return dtbtrs(self._band, x, uplo="L")[0]

    def gradient(self, in_f: np.ndarray) -> np.ndarray:
        """A gradient in f, as one in x."""
        return dtbtrs(self._band, in_f, uplo="L", trans="T")[0]


def evaluator(loss: LossFunction, start: Probe) -> Callable[[np.ndarray], Point]:
    """The loss and its gradient in the direction of any coefficients, in `start`'s precision."""
    dtype = jax.dtypes.canonicalize_dtype(start.coefficients.dtype)
    if isinstance(loss, Loss) and loss._traceable(start.split):
        kernel: Any = partial(_shared_kernel, loss, start.split)
    else:  # traced afresh, as a user's function may read a variable that has changed since
        kernel = jax.jit(partial(_value_and_gradient, loss, start.split))

    def at(f: np.ndarray) -> Point:
        f = f / np.linalg.norm(f)
        both = np.asarray(kernel(f.astype(dtype, copy=False))).astype(np.float64, copy=False)
        return Point(f, float(both[0]), both[1:])

    return at


def _value_and_gradient(loss: LossFunction, split: Split, f: Array) -> Array:
    """Both in one array, so that the host waits once."""

    def value(f: Array) -> Array:
        result = loss(Probe(*split, f))
        if not isinstance(result, float) and not hasattr(result, "dtype"):
            raise InputTypeError(f"loss must return one real number, got {type(result).__name__}")
        result = jnp.asarray(result)
        if result.shape or not jnp.issubdtype(result.dtype, jnp.floating):
            kind = f"{result.dtype}{list(result.shape)}"
            raise InputTypeError(f"loss must return one real floating-point number, got {kind}")
        return result.astype(f.dtype)

    return jnp.append(*jax.value_and_grad(value)(f))


_shared_kernel = jax.jit(_value_and_gradient, static_argnums=1)


class Descent:
    """One loss on one split: the variables, the best point seen, and the lowest loss by step."""

    def __init__(
        self,
        loss: LossFunction,
        start: Probe,
        tolerance: float,
        max_steps: int,
        advance: Callable[..., None],
    ) -> None:
        self.split, self.tolerance, self.max_steps = start.split, tolerance, max_steps
        self.dtype = jax.dtypes.canonicalize_dtype(start.coefficients.dtype)
        self.eps = float(np.finfo(self.dtype).eps)
        self.at = evaluator(loss, start)
        self.variables = Variables(
            start.split, loss._SHIFT if isinstance(loss, Loss) and start.L else 0
        )
        self.first = self.best = self.at(np.asarray(start.coefficients, np.float64))
        self.history = [self.first.value]
        self._advance, self._random = advance, np.random.default_rng(0)

    def descend(self, point: Point, scale: float = math.inf, goal: float = math.nan) -> Point:
        """Run rounds of L-BFGS, each twice as long as the last, until the loss stops falling.

        A fall counts beside the loss itself, or beside `scale` if the loss holds a large constant.
        A descent also ends if it lands on `goal`, the value at which an earlier one ended.
        """
        steps = _FIRST_ROUND
        while True:
            point, settled = self._round(point, steps, scale, goal)
            if settled:
                return point
            self.variables, steps = Variables(self.split, self._shift(point)), 2 * steps

    def displace(self, point: Point, distance: float) -> tuple[Point, float]:
        """A point this far away, in a direction that is random in x; and how far x has moved."""
        away = _unit(_tangent(point.f, self.variables.coefficients(self._noise())))
        moved, length = (np.linalg.norm(self.variables.of(f)) for f in (away, point.f))
        return self.at(point.f + distance * away), float(distance * moved / length)

    def slope(self, point: Point) -> np.ndarray:
        """The gradient in x, where x has length 1."""
        return self.variables.gradient(point.gradient) * np.linalg.norm(self.variables.of(point.f))

    def rounding(self, point: Point) -> float:
        """How far the loss moves when only the last bits of the coefficients do."""
        shaken = [self.at(point.f + 2 * self.eps * _unit(self._noise())) for _ in range(_SHAKES)]
        changes = [abs(near.value - point.value) for near in shaken if math.isfinite(near.value)]
        return max([self.eps * abs(point.value), *changes])

    def _round(self, start: Point, steps: int, scale: float, goal: float) -> tuple[Point, bool]:
        """The lowest point of at most `steps` steps, and whether they ran out of progress."""
        first, lowest, path = _unit(self.variables.of(start.f)), start, [start.value]
        if not (unit := float(np.linalg.norm(self.slope(start)))):
            return start, True

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal lowest
            f = self.variables.coefficients(x)
            point = start if len(path) == 1 and np.array_equal(x, first) else self.at(f)
            if not point.finite:  # seem high, so that the line search steps back
                return start.value / unit + 1, np.zeros_like(x)
            lowest = point if point.value < lowest.value else lowest
            gradient = self.variables.gradient(point.gradient) / (unit * np.linalg.norm(f))
            return point.value / unit, gradient

        def negligible() -> float:
            return _SHARE_OF_TOLERANCE * self.tolerance * min(abs(lowest.value), scale)

        def after_step(intermediate_result: Any) -> None:
            path.append(lowest.value)
            self._record(lowest)
            landed = abs(path[-1] - goal) * _SHARE_OF_TOLERANCE <= negligible() / 2
            if landed or path[-2] - path[-1] <= negligible():
                raise StopIteration

        options = {"maxcor": MEMORY, "maxiter": steps, "ftol": 0, "gtol": 0}
        minimize(
            objective, first, method="L-BFGS-B", jac=True, callback=after_step, options=options
        )
        if lowest.value < path[-1]:  # the last line search failed, but not before it had gained
            self._record(lowest)
            return lowest, path[-1] - lowest.value <= negligible()
        return lowest, len(path) <= steps

    def _record(self, point: Point) -> None:
        self.best = point if point.value < self.best.value else self.best
        self.history.append(self.best.value)
        self._advance(1, f"Step {len(self.history) - 1}, loss {self.best.value:.6g}")
        if len(self.history) > self.max_steps:
            raise OutOfSteps

    def _shift(self, point: Point) -> float:
        """The σ for which K + σ tells a smooth direction from a jagged one as the loss does."""
        plain, distance, smooth = Variables(self.split), self.eps ** (1 / 3), self._noise()
        for _ in range(2):  # each solve with K leaves less of what is jagged
            smooth = _unit(_tangent(point.f, plain.coefficients(plain.gradient(smooth))))
        directions = smooth, _unit(_tangent(point.f, self._noise()))
        low, high = (np.square(plain.of(x)).sum() for x in directions)
        soft, stiff = (
            abs(x @ (self.at(point.f + distance * x).gradient - point.gradient)) for x in directions
        )
        if not stiff > 2 * soft:  # as for a probability; any large σ leaves f as it is
            return 1.0
        return (soft * high - stiff * low) / (stiff - soft)

    def _noise(self) -> np.ndarray:
        return self._random.standard_normal(self.split.L + 1)


def _unit(x: np.ndarray) -> np.ndarray:
    return x / (np.linalg.norm(x) or 1.0)


def _tangent(f: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x - (f @ x) * f
